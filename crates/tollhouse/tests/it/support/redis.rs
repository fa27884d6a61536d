//! Real Redis and Valkey servers.

use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::*;

pub struct Redis {
    /// The first is the master, until a failover.
    nodes: Vec<Node>,
    /// For `storage.sessions` and `storage.redis`.
    url: String,
    settings: Value,
    _files: Option<Project>,
}

struct Node {
    program: String,
    folder: Project,
    port: u16,
    process: Option<Service>,
}

impl Node {
    fn new(program: &str, settings: &str) -> Self {
        let (folder, port) = (Project::empty(), steady_port());
        folder.write("redis.conf", format!("bind 127.0.0.1\nport {port}\nsave ''\n{settings}\n"));
        let mut node = Self { program: program.to_owned(), folder, port, process: None };
        node.start();
        node
    }

    fn start(&mut self) {
        let is_sentinel =
            std::fs::read_to_string(self.folder.path("redis.conf")).unwrap().contains("sentinel monitor");
        let mut command = Command::new(&self.program);
        command.arg("redis.conf").args(is_sentinel.then_some("--sentinel")).current_dir(self.folder.path(""));
        self.process = Some(Service(
            command.stdout(Stdio::null()).spawn().expect("Redis or Valkey is missing; run scripts/test"),
        ));
        eventually("the store answers", || {
            ["PONG", "NOAUTH"].iter().any(|word| self.ask("ping").contains(word))
        });
    }

    fn ask(&self, line: &str) -> String {
        let output =
            Command::new("redis-cli").args(["-p", &self.port.to_string()]).args(line.split(' ')).output();
        String::from_utf8_lossy(&output.unwrap().stdout).into_owned()
    }

    fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }
}

impl Redis {
    fn of(node: Node) -> Self {
        Self {
            url: format!("redis://{}", node.address()),
            nodes: vec![node],
            settings: json!({}),
            _files: None,
        }
    }

    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(settings: &str) -> Self {
        Self::of(Node::new("redis-server", settings))
    }

    pub fn valkey() -> Self {
        let own = root().join("testing/.valkey/bin/valkey-server");
        let valkey =
            Self::of(Node::new(own.to_str().filter(|_| own.exists()).unwrap_or("valkey-server"), ""));
        assert_has(valkey.ask("info server"), "valkey_version");
        valkey
    }

    /// It wants a client certificate, and the user that the manual describes.
    pub fn tls() -> Self {
        let (files, port) = (Pki::new().files("redis", Project::empty()), steady_port());
        let [ca, cert, key] =
            ["ca", "cert", "key"].map(|kind| files.path(&format!("redis-{kind}.pem")).display().to_string());
        let manual = std::fs::read_to_string(root().join("docs/scaling.md")).unwrap();
        let user = manual.lines().find(|line| line.starts_with("user tollhouse")).unwrap();
        let server = Self::with(&format!(
            "tls-port {port}\ntls-ca-cert-file {ca}\ntls-cert-file {cert}\ntls-key-file {key}\n{user}"
        ));
        let settings = json!({"username": "tollhouse", "password": "PASSWORD", "ca_file": ca, "cert_file": cert, "key_file": key});
        Self { url: format!("rediss://127.0.0.1:{port}/2"), settings, _files: Some(files), ..server }
    }

    pub fn cluster() -> Self {
        let node =
            |_| Node::new("redis-server", &format!("cluster-enabled yes\ncluster-port {}", steady_port()));
        let nodes: Vec<Node> = (0..3).map(node).collect();
        let addresses: Vec<String> = nodes.iter().map(Node::address).collect();
        nodes[0].ask(&format!("--cluster create {} --cluster-yes", addresses.join(" ")));
        eventually("the cluster is up", || {
            nodes.iter().all(|node| node.ask("cluster info").contains("cluster_state:ok"))
        });
        Self {
            nodes,
            url: format!("redis+cluster://{}", addresses.join(",")),
            settings: json!({}),
            _files: None,
        }
    }

    /// A master, its replica and a sentinel. The URL also names a sentinel that is down.
    pub fn sentinel() -> Self {
        let master = Node::new("redis-server", "repl-diskless-sync-delay 0");
        let replica = Node::new("redis-server", &format!("replicaof 127.0.0.1 {}", master.port));
        eventually("the replica follows", || {
            replica.ask("info replication").contains("master_link_status:up")
        });
        let watch = format!(
            "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000",
            master.port
        );
        let sentinel = Node::new("redis-server", &watch);
        eventually("the sentinel knows", || {
            sentinel.ask("sentinel replicas main").contains("master-link-status\nok")
        });
        let url = format!("redis+sentinel://127.0.0.1:{},{}/main", steady_port(), sentinel.address());
        Self { nodes: vec![master, replica, sentinel], url, settings: json!({}), _files: None }
    }

    pub fn address(&self) -> String {
        self.nodes[0].address()
    }

    pub fn storage(&self) -> Value {
        json!({"sessions": self.url, "redis": self.settings, "key": Store::KEY})
    }

    /// `line` is the arguments of `redis-cli`.
    pub fn ask(&self, line: &str) -> String {
        self.nodes[0].ask(line)
    }

    /// How often it has been sent `command`.
    pub fn count(&self, command: &str) -> usize {
        let stats = self.ask("info commandstats");
        let calls = stats.lines().find_map(|line| line.strip_prefix(&format!("cmdstat_{command}:calls=")));
        calls.map_or(0, |calls| calls.split(',').next().unwrap().parse().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.nodes[0].process.as_ref().unwrap().0), signal).unwrap();
    }

    pub fn kill(&mut self) {
        self.nodes[0].process = None;
    }

    /// It has what was last saved.
    pub fn revive(&mut self) {
        self.nodes[0].start();
    }

    /// Has the sentinel replace a master that goes on running.
    pub fn order_failover(&self) {
        assert_has(self.nodes[2].ask("sentinel failover main"), "OK");
    }

    pub fn has_failed_over(&self) -> bool {
        self.nodes[2].ask("sentinel get-master-addr-by-name main").contains(&self.nodes[1].port.to_string())
    }
}
