const fs = require("fs");
const app = require("express")();
app.set("trust proxy", true);

const run = (name) => (req, res) => {
  const fields = [req.get("Case"), req.get("Lockstep-Principal"), [req.get("X-Real-IP"), req.get("X-Forwarded-For")], name + (req.params.id ?? "")];
  fs.appendFileSync(process.env.RUNS, fields.join("\t") + "\n");
  res.end();
};
const onAdminHost = (req, res, next) => next(["admin.test", "127.0.0.1"].includes(req.hostname) || req.get("Host").startsWith("127.0.0.1:") ? undefined : "route");

app.all("/admin/login", (req, res) => res.end());
app.use("/admin", run("admin"));
app.get("/report", run("report"));
app.all("/console", onAdminHost, run("console"));
app.get("/orders/:id", run("get "));
app.post("/orders/:id", run("post "));
app.delete("/orders/:id", run("delete "));
app.use((req, res) => res.end());
app.listen(process.env.PORT, "127.0.0.1");
