//! The binary, run in a folder of its own.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::{Client, Era, Journal};

pub struct Project {
    folder: TempDir,
    variables: Vec<(String, String)>,
    /// A command that `serve` is given to as arguments.
    wrapper: Vec<String>,
}

pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub struct Gateway {
    pub project: Project,
    /// Its scheme, address and port.
    pub base: String,
    pub log: Journal<String>,
    child: Child,
}

impl Project {
    pub fn empty() -> Self {
        Self { folder: TempDir::new().unwrap(), variables: Vec::new(), wrapper: Vec::new() }
    }

    /// JSON is YAML, so a test may give either.
    pub fn new(config: impl ToString) -> Self {
        Self::empty().with("tollhouse.yaml", config.to_string())
    }

    pub fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn wrapped_in(self, wrapper: &[&str]) -> Self {
        Self { wrapper: wrapper.iter().map(ToString::to_string).collect(), ..self }
    }

    /// The audit log's records that pass `filters`.
    #[track_caller]
    pub fn records(&self, filters: &[&str]) -> Vec<Value> {
        serde_json::from_value(self.run(&[&["audit", "query", "--format", "json"], filters].concat()).json())
            .unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let wrapper = self.wrapper.iter().map(String::as_str).filter(|_| arguments.first() == Some(&"serve"));
        let words: Vec<&str> = wrapper.chain([env!("CARGO_BIN_EXE_tollhouse")]).collect();
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .env("XDG_CONFIG_HOME", self.path("config"))
            .env("TOLLHOUSE_HOME", self.path("home"))
            .env("TOLLHOUSE_OFFICIAL_REGISTRY", "")
            .envs(self.variables.clone());
        command.args(arguments).current_dir(self.folder.path()).env("USER", "tester");
        command
            .env("NO_COLOR", "1")
            .env("GATEWAY_SECRET", "only-for-the-gateway")
            .env_remove("TOLLHOUSE_TOKEN");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// For a client that starts the gateway itself.
    pub fn stdio_command(&self) -> Value {
        let home = format!("TOLLHOUSE_HOME={}", self.path("home").display());
        serde_json::json!([
            "env",
            home,
            env!("CARGO_BIN_EXE_tollhouse"),
            "serve",
            "--stdio",
            "-c",
            self.path("tollhouse.yaml")
        ])
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        Output::of(&mut self.command(arguments), "")
    }

    pub fn serve(self) -> Gateway {
        self.serve_with(&["--log-format", "json"])
    }

    /// Returns when the gateway has shown its endpoint.
    pub fn serve_with(self, arguments: &[&str]) -> Gateway {
        let gateway = self.launch(arguments);
        let is_last_word =
            |line: &String| ["Endpoint:", r#""message":"ready""#, ENDED].iter().any(|end| line.contains(end));
        assert_ne!(gateway.log.wait_for(is_last_word), ENDED, "{}", gateway.log_text());
        gateway
    }

    /// Returns as soon as the gateway listens.
    pub fn launch(self, arguments: &[&str]) -> Gateway {
        let port = if arguments.contains(&"--port") { &[][..] } else { &["--port", "0"] };
        let mut child = self.command(&["serve"]).args(port).args(arguments).spawn().unwrap();
        let (log, stderr) = (Journal::default(), BufReader::new(child.stderr.take().unwrap()));
        let writer = log.clone();
        std::thread::spawn(move || {
            stderr.lines().map_while(Result::ok).chain([ENDED.to_owned()]).for_each(|line| writer.push(line))
        });
        let line = log.wait_for(|line| line.contains("listening on ") || line == ENDED);
        let base = line.split("listening on ").nth(1).and_then(|rest| rest.split(';').next());
        let base = base.unwrap_or_else(|| panic!("it did not start:\n{}", log.all().join("\n"))).to_owned();
        Gateway { project: self, base, log, child }
    }
}

const ENDED: &str = "(end of the log)";

impl Output {
    pub fn of(command: &mut Command, input: &str) -> Self {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_owned());
        std::thread::spawn(move || stdin.write_all(input.as_bytes()));
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn failure(self) -> String {
        assert_eq!(self.code, 1, "{}{}", self.stdout, self.stderr);
        self.stderr
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.success()).unwrap()
    }
}

impl Gateway {
    pub fn start(config: impl ToString) -> Self {
        Project::new(config).serve()
    }

    pub fn port(&self) -> u16 {
        self.base.rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn url(&self) -> String {
        format!("{}/mcp", self.base)
    }

    pub fn client(&self, era: Era) -> Client {
        Client::new(&self.url(), era).connect()
    }

    pub fn client_with(&self, era: Era, token: &str) -> Client {
        Client::new(&self.url(), era).token(token).connect()
    }

    /// It can take tasks and fill in forms.
    pub fn task_client(&self, era: Era, token: &str) -> Client {
        let capabilities =
            serde_json::json!({"elicitation": {}, "extensions": {"io.modelcontextprotocol/tasks": {}}});
        Client::new(&self.url(), era).token(token).declaring(capabilities).connect()
    }

    pub fn status(&self) -> Value {
        self.get("/status").json
    }

    /// Replaces the file by a rename, as editors do, and waits for the outcome.
    #[track_caller]
    pub fn reload(&self, config: impl ToString) {
        self.await_reload(|| {
            self.project.write("next.yaml", config.to_string());
            std::fs::rename(self.project.path("next.yaml"), self.project.path("tollhouse.yaml")).unwrap();
        });
    }

    #[track_caller]
    pub fn await_reload(&self, cause: impl FnOnce()) {
        let is_outcome = |line: &String| line.contains("reloaded");
        let before = self.log.all().into_iter().filter(is_outcome).count();
        cause();
        self.log.wait_for_many(before + 1, is_outcome);
    }

    /// Waits until the audit log has at least `count` records that pass `filters`.
    #[track_caller]
    pub fn records(&self, count: usize, filters: &[&str]) -> Vec<Value> {
        let mut records = Vec::new();
        super::eventually("the records are committed", || {
            records = self.project.records(filters);
            records.len() >= count
        });
        records
    }

    pub fn get(&self, path: &str) -> super::Reply {
        Client::new(&format!("{}{path}", self.base), Era::Session).send("GET", "").finish()
    }

    pub fn stdout(&mut self) -> impl Iterator<Item = String> + use<> {
        BufReader::new(self.child.stdout.take().unwrap()).lines().map_while(Result::ok)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn resident_mebibytes(&self) -> u64 {
        let size =
            Command::new("ps").args(["-o", "rss=", "-p", &self.child.id().to_string()]).output().unwrap();
        String::from_utf8(size.stdout).unwrap().trim().parse::<u64>().unwrap() / 1024
    }

    pub fn log_text(&self) -> String {
        self.log.all().join("\n")
    }

    /// Waits for a log line that has all the `fragments`.
    #[track_caller]
    pub fn logged(&self, fragments: &[&str]) -> String {
        self.log.wait_for(|line| fragments.iter().all(|fragment| line.contains(fragment)))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Afterwards the log is complete.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        if self.child.try_wait().unwrap().is_none() {
            self.signal(signal);
        }
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.logged(&[ENDED]);
        self.child.wait().unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.stop(Signal::INT);
        if std::thread::panicking() {
            eprintln!("the gateway's log:\n{}", self.log_text());
        } else {
            super::assert_lacks(self.log_text(), "panicked");
        }
    }
}
