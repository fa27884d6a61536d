//! A real nginx, with the configuration that `deploy/compose` ships.

use std::fmt::Write;
use std::process::{Command, Stdio};

use super::*;

pub struct Balancer {
    pub base: String,
    _nginx: Service,
    _folder: Project,
}

impl Balancer {
    /// Each response names in `served-by` the replicas that were tried.
    pub fn before(ports: &[u16]) -> Self {
        let (folder, port) = (Project::empty(), steady_port());
        let servers = ports.iter().fold(String::new(), |mut all, port| {
            write!(all, "server 127.0.0.1:{port} max_fails=0;").unwrap();
            all
        });
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"));
        let config = std::fs::read_to_string(root().join("deploy/compose/nginx.conf"))
            .unwrap()
            .replace("server gateway-1:4483 max_fails=0;", &servers)
            .replace("server gateway-2:4483 max_fails=0;", "")
            .replace(
                "listen 4483;",
                &format!("listen 127.0.0.1:{port}; add_header served-by $upstream_addr always;"),
            )
            .replace("access_log off;", &format!("access_log off; {}", temporary.concat()));
        folder.write(
            "nginx.conf",
            format!("daemon off; master_process off; pid pid; worker_rlimit_nofile 4096;\n{config}"),
        );
        let mut nginx = Command::new("nginx");
        nginx.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        nginx
            .arg("-p")
            .arg(folder.path(""))
            .args(["-c", "nginx.conf", "-e", "error.log"])
            .stderr(Stdio::null());
        let nginx = Service(nginx.spawn().expect("nginx is missing; run scripts/test"));
        eventually("nginx listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { base: format!("http://127.0.0.1:{port}"), _nginx: nginx, _folder: folder }
    }

    pub fn url(&self) -> String {
        format!("{}/mcp", self.base)
    }
}
