//! A hook whose replies a test changes as it goes, and TLS to put before it.

use std::sync::Arc;

use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::{Exchange, Peer, Project, Script};

type Behaviour = Arc<dyn Fn(&Exchange) + Send + Sync>;

pub struct Receiver {
    pub peer: Peer,
    behaviour: Arc<Mutex<Behaviour>>,
    is_filter_server: bool,
}

/// An authority, with a certificate for a server on loopback and one for a client.
pub struct Pki {
    authority: CertifiedIssuer<'static, KeyPair>,
}

impl Receiver {
    /// It answers every request with `body`, until it is told otherwise.
    pub fn http(body: Value) -> Self {
        let receiver = Self::new(false);
        receiver.replies(200, body);
        receiver
    }

    /// An MCP server whose tool `fire-webhook` accepts everything, until it is told otherwise.
    pub fn filter_server() -> Self {
        let receiver = Self::new(true);
        receiver.rules(|_| json!({"accept": true}));
        receiver
    }

    fn new(is_filter_server: bool) -> Self {
        let behaviour: Arc<Mutex<Behaviour>> = Arc::new(Mutex::new(Arc::new(|_| {})));
        let shared = behaviour.clone();
        let script = Script::new("filter", &["fire-webhook"]).intercept(move |exchange| {
            let behave = shared.lock().clone();
            (!is_filter_server || exchange.is("tools/call")).then(|| behave(exchange)).is_some()
        });
        Self { peer: script.http(), behaviour, is_filter_server }
    }

    pub fn will(&self, behaviour: impl Fn(&Exchange) + Send + Sync + 'static) {
        *self.behaviour.lock() = Arc::new(behaviour);
    }

    pub fn replies(&self, status: u16, body: impl ToString) {
        let body = body.to_string();
        self.will(move |call| call.respond(status, "", &body));
    }

    /// `rule` gives the reply's body, or the filter's verdict, for an envelope.
    pub fn rules(&self, rule: impl Fn(&Value) -> Value + Send + Sync + 'static) {
        let is_filter_server = self.is_filter_server;
        self.will(move |call| {
            if is_filter_server {
                call.result(json!({"content": [], "structuredContent": rule(&call.params()["arguments"])}));
            } else {
                call.respond(200, "", &rule(&call.json).to_string());
            }
        });
    }

    /// Its entry under `hooks`, named after its type unless `settings` has a name.
    pub fn entry(&self, dialect: &str, settings: Value) -> Value {
        let mut entry = if self.is_filter_server {
            json!({"name": dialect, "type": dialect, "server": self.peer.entry()})
        } else {
            json!({"name": dialect, "type": dialect, "url": self.peer.url(), "allow_http": true, "allow_private": true})
        };
        entry.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
        entry
    }

    pub fn calls(&self) -> Vec<Exchange> {
        self.peer.journal().all().into_iter().filter(|exchange| self.is_call(exchange)).collect()
    }

    /// What it has been sent so far.
    pub fn envelopes(&self) -> Vec<Value> {
        let envelope = |call: Exchange| {
            if self.is_filter_server { call.params()["arguments"].clone() } else { call.json }
        };
        self.calls().into_iter().map(envelope).collect()
    }

    #[track_caller]
    pub fn await_calls(&self, count: usize) -> Vec<Exchange> {
        self.peer.journal().wait_for_many(count, |exchange| self.is_call(exchange))
    }

    fn is_call(&self, exchange: &Exchange) -> bool {
        if self.is_filter_server { exchange.is("tools/call") } else { !exchange.http_method.is_empty() }
    }
}

impl Pki {
    pub fn new() -> Self {
        let mut params = CertificateParams::new([]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, uuid::Uuid::new_v4().to_string());
        Self { authority: CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap() }
    }

    /// Adds `NAME-ca.pem`, `NAME-cert.pem` and `NAME-key.pem`.
    pub fn files(&self, name: &str, project: Project) -> Project {
        let (certificate, key) = self.issue("127.0.0.1");
        project
            .with(&format!("{name}-ca.pem"), self.authority.pem())
            .with(&format!("{name}-cert.pem"), certificate.pem())
            .with(&format!("{name}-key.pem"), key.serialize_pem())
    }

    /// Ends TLS before `receiver`, and gives the URL.
    pub fn front(&self, receiver: &Receiver, is_mutual: bool) -> String {
        let (certificate, key) = self.issue("127.0.0.1");
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.authority.der().clone()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let clients = if is_mutual {
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap()
        } else {
            WebPkiClientVerifier::no_client_auth()
        };
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(clients)
            .with_single_cert(
                vec![certificate.der().clone()],
                PrivateKeyDer::Pkcs8(key.serialize_der().into()),
            );
        let (acceptor, plain_port) = (TlsAcceptor::from(Arc::new(config.unwrap())), receiver.peer.port);
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("https://{}/check", listener.local_addr().unwrap());
        listener.set_nonblocking(true).unwrap();
        let serve = async move {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((stream, _)) = listener.accept().await {
                let accepting = acceptor.accept(stream);
                tokio::spawn(async move {
                    let (mut outer, mut inner) =
                        (accepting.await?, TcpStream::connect(("127.0.0.1", plain_port)).await?);
                    tokio::io::copy_bidirectional(&mut outer, &mut inner).await
                });
            }
        };
        std::thread::spawn(|| {
            tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap().block_on(serve)
        });
        url
    }

    fn issue(&self, name: &str) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &self.authority).unwrap(), key)
    }
}

/// HMAC-SHA256, in hexadecimal.
pub fn signature(secret: &str, text: &str) -> String {
    use aws_lc_rs::hmac;
    hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), text.as_bytes()))
}
