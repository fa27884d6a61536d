//! A user's machine with workloads on it, and what they run on.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use super::real::Listening;
use super::{Client, Era, Output, Project, node_program, root};

const NOBODY: &str = "65534";

/// Its workloads are removed when it is dropped.
pub struct Site {
    pub project: Project,
    /// The command that the binary is given to, and then the binary.
    launcher: Vec<String>,
}

/// A container engine with a registry and a mirror, which lasts as long as the tests.
pub struct Ground {
    pub socket: String,
    net: String,
    _keeper: Child,
}

/// A listener on loopback that answers `reached`.
pub struct Target {
    pub port: u16,
    visits: Arc<AtomicUsize>,
}

impl Site {
    /// It has no engine, and no keyring.
    pub fn new() -> Self {
        let project =
            Project::empty().with("probe.cjs", std::fs::read(root().join("testing/node/probe.cjs")).unwrap());
        let (home, socket) = (project.path("user"), project.path("no-engine.sock"));
        std::fs::create_dir(&home).unwrap();
        let project = project
            .variable("HOME", home.to_str().unwrap())
            .variable("TOOLHIVE_DOCKER_SOCKET", socket.to_str().unwrap());
        let unset = [
            "CLAUDE_CONFIG_DIR",
            "CODEX_HOME",
            "DBUS_SESSION_BUS_ADDRESS",
            "XDG_RUNTIME_DIR",
            "XDG_DATA_HOME",
            "TOOLHIVE_PODMAN_SOCKET",
            "TOOLHIVE_COLIMA_SOCKET",
            "PIP_FIND_LINKS",
        ];
        let project = unset.iter().fold(project, |project, name| project.variable(name, ""));
        Self { project, launcher: vec![env!("CARGO_BIN_EXE_tollhouse").to_owned()] }
    }

    /// It installs from the mirror, and never runs as root.
    pub fn for_sandbox() -> Self {
        let url = mirror();
        let indexes = [("NPM_CONFIG_REGISTRY", "npm"), ("PIP_INDEX_URL", "pypi"), ("GOPROXY", "go")];
        let mut site = indexes
            .iter()
            .fold(Self::new(), |site, (name, path)| site.variable(name, &format!("{url}/{path}/")))
            .variable("GOSUMDB", "off");
        if rustix::process::geteuid().is_root() {
            // The build's folder, and programs in root's home, may be closed to others.
            let own = site.path("tollhouse");
            std::fs::hard_link(&site.launcher[0], &own)
                .or_else(|_| std::fs::copy(&site.launcher[0], &own).map(drop))
                .unwrap();
            site.launcher = ["setpriv", "--reuid", NOBODY, "--regid", NOBODY, "--clear-groups", &own]
                .map(str::to_owned)
                .into();
            site = site.variable("PATH", "/usr/local/bin:/usr/bin:/bin");
        }
        site.open_up(&["", "user"]);
        site
    }

    pub fn on(ground: &Ground) -> Self {
        Self::new().variable("TOOLHIVE_DOCKER_SOCKET", &ground.socket)
    }

    /// Its commands run in the engine's network, where the mirror's address is no loopback one.
    pub fn inside(ground: &Ground) -> Self {
        let (mut site, (user, group)) =
            (Self::on(ground), (rustix::process::geteuid(), rustix::process::getegid()));
        let enter =
            format!("nsenter --net={} --setuid {} --setgid {}", ground.net, user.as_raw(), group.as_raw());
        let enter = if user.is_root() { enter } else { format!("sudo -n -E {enter}") };
        site.launcher.splice(0..0, enter.split(' ').map(str::to_owned));
        site
    }

    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.project = std::mem::replace(&mut self.project, Project::empty()).variable(name, value);
        self
    }

    pub fn wrapped_in(mut self, words: &[&str]) -> Self {
        self.launcher.splice(0..0, words.iter().map(ToString::to_string));
        self
    }

    pub fn path(&self, name: &str) -> String {
        self.project.path(name).to_str().unwrap().to_owned()
    }

    /// Any user may change it and its folder, so that only isolation keeps a server from doing so.
    pub fn write(&self, name: &str, content: impl ToString) {
        self.project.write(name, content.to_string());
        self.open_up(&[name, name.rsplit_once('/').map_or("", |(folder, _)| folder)]);
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let (model, mut command) = (self.project.command(&[]), Command::new(&self.launcher[0]));
        command.args(&self.launcher[1..]).args(line.split_whitespace()).current_dir(self.path(""));
        command
            .envs(model.get_envs().filter_map(|(name, value)| Some((name, value?))))
            .env_remove("TOLLHOUSE_TOKEN");
        command
    }

    pub fn run(&self, line: &str) -> Output {
        self.run_with(line, "")
    }

    pub fn run_with(&self, line: &str, input: &str) -> Output {
        Output::of(&mut self.command(line), input)
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.run(line).success()
    }

    #[track_caller]
    pub fn status(&self, name: &str) -> Value {
        self.run(&format!("status {name} --format json")).json()
    }

    /// The names of the workloads that `list` shows with `flags`.
    #[track_caller]
    pub fn listed(&self, flags: &str) -> Vec<String> {
        let all = self.run(&format!("list --format json {flags}")).json();
        all.as_array().unwrap().iter().map(|workload| workload["name"].as_str().unwrap().to_owned()).collect()
    }

    pub fn client(&self, name: &str) -> Client {
        Client::new(self.status(name)["url"].as_str().unwrap(), Era::Session).connect()
    }

    /// One of the tools of `probe.cjs`.
    #[track_caller]
    pub fn probe(&self, name: &str, tool: &str, it: impl ToString) -> String {
        let mut call = self.command(&format!("mcp call {tool} --server {name} --args"));
        Output::of(call.arg(json!({"it": it.to_string()}).to_string()), "").success().trim().to_owned()
    }

    /// The hosts of the audit log's refused connections.
    pub fn refused_hosts(&self) -> Vec<String> {
        let records = self.run("audit query --outcome denied --format json").json();
        records
            .as_array()
            .unwrap()
            .iter()
            .filter_map(|record| Some(record["host"].as_str()?.to_owned()))
            .collect()
    }

    /// The files below the state folder that hold `text`.
    pub fn files_with(&self, text: &str) -> String {
        Output::of(Command::new("grep").args(["-rlF", text, &self.path("home")]), "").stdout
    }

    pub fn kill_proxy(&self, name: &str) {
        let pid =
            rustix::process::Pid::from_raw(self.status(name)["pid"].as_i64().unwrap().try_into().unwrap())
                .unwrap();
        rustix::process::kill_process(pid, rustix::process::Signal::KILL).unwrap();
        super::eventually("the proxy is gone", || self.status(name)["pid"].is_null());
    }

    fn open_up(&self, names: &[&str]) {
        for name in names {
            std::fs::set_permissions(self.path(name), std::fs::Permissions::from_mode(0o777)).unwrap();
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = Command::new("sh")
                .args(["-c", "tail -n 30 home/logs/*/*"])
                .current_dir(self.path(""))
                .output()
                .unwrap();
            eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
        }
        self.run("rm --all");
    }
}

impl Ground {
    pub fn docker() -> &'static Self {
        static GROUND: LazyLock<Ground> = LazyLock::new(|| Ground::start("docker"));
        &GROUND
    }

    pub fn podman() -> &'static Self {
        static GROUND: LazyLock<Ground> = LazyLock::new(|| Ground::start("podman"));
        &GROUND
    }

    fn start(engine: &str) -> Self {
        let mut ground = Command::new(root().join("testing/ground"));
        ground.arg(tempfile::tempdir().unwrap().keep()).arg(engine);
        let (mut keeper, mut line) =
            (ground.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap(), String::new());
        BufReader::new(keeper.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let ready: Value = serde_json::from_str(&line).expect("the ground did not start");
        Self {
            socket: ready["socket"].as_str().unwrap().into(),
            net: ready["net"].as_str().unwrap().into(),
            _keeper: keeper,
        }
    }

    pub fn get(&self, path: &str) -> Value {
        Output::of(
            Command::new("curl").args([
                "-sg",
                "--unix-socket",
                &self.socket,
                &format!("http://engine{path}"),
            ]),
            "",
        )
        .json()
    }

    /// Those of a workload, stopped ones and relays too.
    pub fn containers(&self, name: &str) -> Vec<Value> {
        let is_its = |container: &Value| container["Labels"]["toolhive-basename"] == name;
        self.get("/containers/json?all=true")
            .as_array()
            .unwrap()
            .iter()
            .filter(|container| is_its(container))
            .cloned()
            .collect()
    }
}

impl Target {
    pub fn new() -> Self {
        let (listener, visits) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<AtomicUsize>::default());
        let (port, counted) = (listener.local_addr().unwrap().port(), visits.clone());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                counted.fetch_add(1, Ordering::SeqCst);
                let _ = stream
                    .read(&mut [0; 4096])
                    .and_then(|_| stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\nreached"));
            }
        });
        Self { port, visits }
    }

    pub fn visits(&self) -> usize {
        self.visits.load(Ordering::SeqCst)
    }
}

/// The URL of a package mirror on loopback, which ends with the tests.
fn mirror() -> &'static str {
    static MIRROR: LazyLock<Listening> = LazyLock::new(|| {
        Listening::start(
            node_program("mirror.js").args(["127.0.0.1", "0", "--until-eof"]).stdin(Stdio::piped()),
        )
    });
    &MIRROR.url
}
