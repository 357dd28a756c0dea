import jakarta.servlet.http.*;
import java.io.IOException;
import java.nio.file.*;
import java.util.function.Function;
import org.apache.catalina.Context;
import org.apache.catalina.startup.Tomcat;

public class Service {
    public static void main(String[] args) throws Exception {
        Tomcat tomcat = new Tomcat();
        tomcat.setSilent(true);
        tomcat.setPort(Integer.parseInt(System.getenv("PORT")));
        tomcat.getConnector().setProperty("address", "127.0.0.1");
        Context context = tomcat.addContext("", null);
        map(context, "/", r -> null);
        map(context, "/admin/login", r -> null);
        map(context, "/admin/*", r -> "admin");
        map(context, "/report", r -> method(r).equals("get") ? "report" : null);
        map(context, "/console", r -> r.getServerName().matches("(?i)admin\\.test|127\\.0\\.0\\.1") ? "console" : null);
        map(context, "/orders/*", r -> {
            String id = r.getPathInfo();
            return id != null && id.matches("/[^/]+/?") && method(r).matches("get|post|delete") ? method(r) + " " + id.replace("/", "") : null;
        });
        tomcat.start();
        tomcat.getServer().await();
    }

    // The override is read as Spring's HiddenHttpMethodFilter reads it.
    static String method(HttpServletRequest r) {
        String override = r.getMethod().equals("POST") ? r.getParameter("_method") : null;
        return (override != null ? override : r.getMethod()).toLowerCase().replace("head", "get");
    }

    static void map(Context context, String pattern, Function<HttpServletRequest, String> handler) {
        Tomcat.addServlet(context, pattern, new HttpServlet() {
            @Override
            protected void service(HttpServletRequest r, HttpServletResponse reply) throws IOException {
                String name = handler.apply(r);
                if (name != null) {
                    String forwarded = r.getHeader("X-Real-IP") + "," + r.getHeader("X-Forwarded-For");
                    String line = String.join("\t", r.getHeader("Case"), r.getHeader("Lockstep-Principal"), forwarded, name);
                    Files.writeString(Path.of(System.getenv("RUNS")), line + "\n", StandardOpenOption.APPEND);
                }
            }
        });
        context.addServletMappingDecoded(pattern, pattern);
    }
}
