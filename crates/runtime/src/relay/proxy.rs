//! An HTTP proxy, for programs that use one. Each connection leads to the one host that its first request names.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::TcpStream;
use url::{Position, Url};

use crate::egress::channel::{Answer, Opener, Request};

const LONGEST_HEAD: usize = 64 << 10;

struct Target {
    host: String,
    port: u16,
    is_tunnel: bool,
    /// What the host is sent of all that has been read.
    opening: Vec<u8>,
}

pub(super) async fn serve(mut client: TcpStream, gate: Opener) -> io::Result<()> {
    let mut read = Vec::with_capacity(4096);
    let target = loop {
        let has_more = client.read_buf(&mut read).await? > 0 && read.len() < LONGEST_HEAD;
        match parse(&read) {
            Some(Some(target)) => break target,
            Some(None) if has_more => {}
            _ => return respond(client, "400 Bad Request", "This is not a request for a proxy").await,
        }
    };
    let Target { host, port, is_tunnel, opening } = target;
    match gate.ask(&Request::Connect(host.clone(), port)).await? {
        (Answer::Refused(cause), _) => {
            respond(client, "403 Forbidden", &format!("Tollhouse refused {host}:{port}, since {cause}")).await
        }
        (Answer::Failed(cause), _) => {
            respond(client, "502 Bad Gateway", &format!("Cannot connect to {host}:{port}: {cause}")).await
        }
        (_, mut stream) => {
            if is_tunnel {
                client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
            }
            stream.write_all(&opening).await?;
            if is_tunnel {
                return copy_bidirectional(&mut client, &mut stream).await.map(drop);
            }
            let ((mut from_client, mut to_client), (mut from_host, mut to_host)) =
                (client.split(), tokio::io::split(stream));
            let upload = async {
                tokio::io::copy(&mut from_client, &mut to_host).await?;
                to_host.shutdown().await?;
                std::future::pending().await
            };
            // It ends with the answer, so that a request for another host cannot follow.
            tokio::select! {
                failed = upload => failed,
                copied = tokio::io::copy(&mut from_host, &mut to_client) => copied.map(drop),
            }
        }
    }
}

/// Nothing, if it is malformed. Nothing inside, if there is more to come.
#[expect(clippy::option_option)]
fn parse(read: &[u8]) -> Option<Option<Target>> {
    let mut headers = [httparse::EMPTY_HEADER; 128];
    let mut request = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(length) = request.parse(read).ok()? else { return Some(None) };
    let (method, target) = (request.method?, request.path?);
    if method == "CONNECT" {
        let (host, port) = target.rsplit_once(':')?;
        return Some(Some(Target {
            host: host.into(),
            port: port.parse().ok()?,
            is_tunnel: true,
            opening: read[length..].into(),
        }));
    }
    let url = Url::parse(target).ok().filter(|url| url.scheme() == "http")?;
    let (path, authority) =
        (&url[Position::BeforePath..Position::AfterQuery], &url[Position::BeforeHost..Position::AfterPort]);
    let is_upgrade = request.headers.iter().any(|header| header.name.eq_ignore_ascii_case("upgrade"));
    let connection = if is_upgrade { "upgrade, close" } else { "close" };
    let mut opening = format!(
        "{method} {path} HTTP/1.{}\r\nHost: {authority}\r\nConnection: {connection}\r\n",
        request.version?
    )
    .into_bytes();
    let is_for_proxy = |name: &str| {
        ["host", "connection", "keep-alive", "proxy-connection", "proxy-authorization"]
            .iter()
            .any(|own| own.eq_ignore_ascii_case(name))
    };
    for header in request.headers.iter().filter(|header| !is_for_proxy(header.name)) {
        opening.extend([header.name.as_bytes(), b": ", header.value, b"\r\n"].concat());
    }
    opening.extend([b"\r\n", &read[length..]].concat());
    Some(Some(Target {
        host: url.host_str()?.into(),
        port: url.port_or_known_default()?,
        is_tunnel: false,
        opening,
    }))
}

async fn respond(mut client: TcpStream, status: &str, text: &str) -> io::Result<()> {
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        text.len()
    );
    client.write_all((head + text).as_bytes()).await?;
    client.shutdown().await
}
