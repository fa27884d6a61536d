//! The baseline: nginx passing the same requests on without reading them.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};
use tokio::process::Command;

use crate::backend::Backend;
use crate::cases::Work;
use crate::client::Route;
use crate::load::{CONNECTIONS, Proxy};
use crate::process::{Process, free_address};

pub(crate) fn locate() -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain([PathBuf::from("/usr/sbin")])
        .map(|folder| folder.join("nginx"))
        .find(|program| program.is_file())
        .context(
            "`nginx`, the baseline, is neither on PATH nor in /usr/sbin; install it (`apt install nginx`)",
        )
}

/// Serves each backend at `/NAME/mcp`.
pub(crate) async fn start(
    program: &Path,
    backends: &[Backend],
    work: Work,
    token: Option<&'static str>,
    folder: &Path,
) -> Result<Proxy> {
    let address = free_address()?;
    let (mut upstreams, mut locations, mut routes) = (String::new(), String::new(), Vec::new());
    for Backend { name, address: backend, .. } in backends {
        writeln!(
            upstreams,
            "upstream {name} {{ server {backend}; keepalive {CONNECTIONS}; keepalive_requests 1000000000; }}"
        )?;
        writeln!(locations, "location = /{name}/mcp {{ proxy_pass http://{name}/mcp; }}")?;
        routes.push(Route { address, path: format!("/{name}/mcp"), prefix: String::new(), token });
    }
    let server = format!("server {{ listen {address}; location = /readyz {{ return 200; }} {locations} }}");
    // Each case gets the buffer that is cheapest for it: a large one costs small calls about a tenth more
    // CPU, and a small one costs large replies about four times as much.
    let size = match work {
        Work::Echo => "4k",
        Work::Large | Work::List => "256k",
    };
    let buffers = format!("proxy_buffer_size {size}; proxy_buffers 4 {size};");
    fs::write(folder.join("case.conf"), [buffers, upstreams, server].join("\n"))?;
    fs::write(folder.join("nginx.conf"), include_str!("nginx.conf"))?;

    let mut command = Command::new(program);
    command.arg("-p").arg(folder).args(["-c", "nginx.conf", "-e", "stderr"]);
    Ok(Proxy { process: Process::start_until_ready("nginx", command, folder, address).await?, routes })
}
