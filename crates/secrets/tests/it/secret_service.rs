//! GNOME's keyring, on a bus and in a home folder of its own.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use crate::Home;

pub(crate) struct SecretService {
    address: String,
    daemons: Vec<Child>,
    home: Home,
}

impl SecretService {
    pub(crate) fn start() -> Self {
        let home = Home::new();
        let address = format!("unix:path={}", home.path("bus").display());
        // With no folder of services, the bus starts nothing by itself, such as a dialog.
        let rules = r#"<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>"#;
        let config = format!(
            r#"<busconfig><listen>{address}</listen><policy context="default">{rules}</policy></busconfig>"#
        );
        let config = home.write("bus.xml", config);
        let mut service = Self { address, daemons: Vec::new(), home };

        let mut bus =
            service.spawn("dbus-daemon", &["--nofork", "--print-address", "--config-file", &config], "");
        let mut listening = BufReader::new(bus.stdout.take().unwrap());
        service.daemons.push(bus);
        assert_ne!(listening.read_line(&mut String::new()).unwrap(), 0, "the bus did not start");
        let arguments = ["--foreground", "--unlock", "--components=secrets"];
        service.daemons.push(service.spawn("gnome-keyring-daemon", &arguments, "login password"));
        service.run("gdbus", &["wait", "--session", "--timeout=30", "org.freedesktop.secrets"], "");
        service
    }

    pub(crate) fn variable(&self) -> (&str, &str) {
        ("DBUS_SESSION_BUS_ADDRESS", &self.address)
    }

    pub(crate) fn put(&self, service: &str, account: &str, secret: &str) {
        self.run("secret-tool", &["store", "--label=test", "service", service, "username", account], secret);
    }

    pub(crate) fn count(&self) -> usize {
        self.run("secret-tool", &["search", "--all", "service", "tollhouse"], "").matches("label = ").count()
    }

    pub(crate) fn forget(&self) {
        self.run("secret-tool", &["clear", "service", "tollhouse"], "");
    }

    pub(crate) fn lock(&self) {
        let call = "call --session -d org.freedesktop.secrets -o /org/freedesktop/secrets \
                    -m org.freedesktop.Secret.Service.Lock ['/org/freedesktop/secrets/collection/login']";
        self.run("gdbus", &call.split(' ').collect::<Vec<_>>(), "");
    }

    fn run(&self, program: &str, arguments: &[&str], input: &str) -> String {
        let output = self.spawn(program, arguments, input).wait_with_output().unwrap();
        assert!(output.status.success(), "{program}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn spawn(&self, program: &str, arguments: &[&str], input: &str) -> Child {
        let mut command = Command::new(program);
        command.args(arguments).env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.env("HOME", self.home.path("")).env("XDG_RUNTIME_DIR", self.home.path(""));
        command.envs([self.variable(), ("DBUS_SYSTEM_BUS_ADDRESS", &self.address)]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            command.spawn().unwrap_or_else(|error| panic!("{program}: {error}; run scripts/test"));
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        child
    }
}

impl Drop for SecretService {
    fn drop(&mut self) {
        for daemon in self.daemons.iter_mut().rev() {
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
    }
}
