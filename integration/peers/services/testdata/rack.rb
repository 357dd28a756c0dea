require "rack"
require "webrick"

# Paths are read as Rails reads them: without repeated or final slashes.
def handler(request)
  method = request.head? ? "GET" : request.request_method
  case Rack::Utils.unescape_path(request.path_info).squeeze("/").chomp("/")
  when "/admin/login" then nil
  when %r{\A/admin(/|\z)} then "admin"
  when "/report" then "report" if method == "GET"
  when "/console" then "console" if request.host.casecmp?("admin.test") || request.get_header("HTTP_HOST").start_with?("127.0.0.1:")
  when %r{\A/orders/([^/]+)\z} then "#{method.downcase} #{$1}" if %w[GET POST DELETE].include?(method)
  end
end

app = lambda do |env|
  if (name = handler(Rack::Request.new(env)))
    forwarded = env.values_at("HTTP_X_REAL_IP", "HTTP_X_FORWARDED_FOR").join(",")
    File.write(ENV["RUNS"], [env["HTTP_CASE"], env["HTTP_LOCKSTEP_PRINCIPAL"], forwarded, name].join("\t") + "\n", mode: "a")
  end
  [200, {}, []]
end

Rack::Handler.get("webrick").run(Rack::MethodOverride.new(app), Host: "127.0.0.1", Port: ENV["PORT"], AccessLog: [], Logger: WEBrick::Log.new(File::NULL))
