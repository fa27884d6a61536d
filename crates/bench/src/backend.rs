//! A Streamable HTTP server of both eras, cheap enough to leave the CPU to the proxy in front of it.

mod mcp;

use std::io::{Write, stdout};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;

use self::mcp::{Reply, Server};
use crate::http::Connection;
use crate::offer;
use crate::process::Process;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many tools to list for each prefix.
    #[arg(long)]
    tools: usize,
    #[arg(long, default_value = "")]
    prefix: Vec<String>,
}

pub(crate) struct Backend {
    pub(crate) name: &'static str,
    pub(crate) address: SocketAddr,
    pub(crate) process: Process,
}

impl Backend {
    /// Starts this program again as a backend, so that the load generator's thread does not carry it.
    pub(crate) async fn start(
        name: &'static str,
        tools: usize,
        prefixes: &[String],
        folder: &Path,
    ) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["backend", "--tools", &tools.to_string()]);
        command.args(prefixes.iter().flat_map(|prefix| ["--prefix", prefix]));
        let (process, line) =
            Process::start_and_read_line(&format!("backend-{name}"), command, folder).await?;
        Ok(Self { name, address: line.parse().context("a backend did not print its address")?, process })
    }
}

/// Serves on a free loopback port, which it prints, until the process is ended.
pub(crate) async fn serve(options: &Options) -> Result<()> {
    let server = Arc::new(Server::new(offer::tools(options.tools, &options.prefix)));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    writeln!(stdout(), "{}", listener.local_addr()?)?;
    loop {
        let (stream, _) = listener.accept().await?;
        // A failure ends one connection, and the load generator reports any call that it cost.
        tokio::spawn(serve_connection(stream, Arc::clone(&server)));
    }
}

async fn serve_connection(stream: TcpStream, server: Arc<Server>) -> Result<()> {
    let mut connection = Connection::over(stream)?;
    loop {
        let Reply { status, headers, opening, bulk, closing } = server.answer(&connection.receive().await?);
        let length = opening.len() + bulk.len() + closing.len();
        let content_type = if length == 0 { "" } else { "Content-Type: application/json\r\n" };
        let head = format!("HTTP/1.1 {status}\r\n{headers}{content_type}Content-Length: {length}\r\n\r\n");
        connection.send([&head, &opening, bulk, closing]).await?;
    }
}
