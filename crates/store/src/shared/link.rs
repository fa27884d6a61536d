//! Connections to one master, or to one cluster.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use redis::aio::{ConnectionLike, MultiplexedConnection, PubSub};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisResult, TlsCertificates, Value,
};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tollhouse_config::{self as config, Listen, RedisUrl, Secret, Topology};

use super::sentinel::Sentinels;
use super::{Outage, script};
use crate::StoreError;

/// How long one `WAIT` holds up the writes behind it.
const REPLICA_WAIT_MS: u32 = 100;

pub(super) struct Dialler {
    url: RedisUrl,
    door: Door,
    sentinel_door: Door,
}

/// How a server is connected to, whatever its address.
#[derive(Clone)]
pub(super) struct Door {
    login: RedisConnectionInfo,
    tls: Option<TlsCertificates>,
    is_unverified: bool,
    pub(super) timeout: Duration,
}

pub(super) struct Link {
    commands: Connection,
    pub(super) master: Option<Master>,
    timeout: Duration,
    pub(super) lost: CancellationToken,
}

/// The one that the sentinels name.
pub(super) struct Master {
    pub(super) address: Listen,
    /// `WAIT` blocks its connection, so writes have their own.
    writes: MultiplexedConnection,
    /// How many could take over.
    pub(super) replicas: AtomicUsize,
}

enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Dialler {
    pub(super) fn new(url: &RedisUrl, settings: &config::Redis) -> Result<Self, StoreError> {
        let config::Redis { sentinel, timeout, .. } = settings;
        let client_tls = match (read(settings.cert_file.as_ref())?, read(settings.key_file.as_ref())?) {
            (Some(client_cert), Some(client_key)) => Some(ClientTlsConfig { client_cert, client_key }),
            _ => None,
        };
        let tls = |ca_file| {
            Ok::<_, StoreError>(TlsCertificates { client_tls: client_tls.clone(), root_cert: read(ca_file)? })
        };
        let door = Door {
            login: login([&settings.username, &url.username], [&settings.password, &url.password])
                .set_db(url.database.into()),
            tls: url.is_tls.then(|| tls(settings.ca_file.as_ref())).transpose()?,
            is_unverified: settings.insecure_skip_verify,
            timeout: *timeout,
        };
        let ca_file = sentinel.ca_file.as_ref().or(settings.ca_file.as_ref());
        let sentinel_door = Door {
            login: login([&sentinel.username], [&sentinel.password]),
            tls: sentinel.tls.unwrap_or(url.is_tls).then(|| tls(ca_file)).transpose()?,
            is_unverified: sentinel.insecure_skip_verify,
            timeout: *timeout,
        };
        Ok(Self { url: url.clone(), door, sentinel_door })
    }

    /// What messages call the store.
    pub(super) fn name(&self) -> String {
        self.url.hosts.iter().map(Listen::to_string).collect::<Vec<_>>().join(",")
    }

    pub(super) fn timeout(&self) -> Duration {
        self.door.timeout
    }

    pub(super) fn sentinels(&self) -> Option<Sentinels> {
        let Topology::Sentinel { master } = &self.url.topology else { return None };
        Some(Sentinels::new(master, &self.url.hosts, self.sentinel_door.clone()))
    }

    /// A node of a cluster would serve some keys and not others. It refuses a command with keys of two slots.
    pub(super) async fn check_topology(&self, link: &Link, prefix: &str) -> Result<(), Outage> {
        if self.url.topology == Topology::Standalone {
            link.query(&script("return 1", &["a", "b"].map(|key| format!("{prefix}{key}")))).await?;
        }
        Ok(())
    }

    /// `master` is what the sentinels say. The other connection is for listening.
    pub(super) async fn dial(&self, master: Option<(Listen, usize)>) -> Result<(Link, PubSub), Outage> {
        let door = &self.door;
        let hosts = master.as_ref().map_or(&self.url.hosts[..], |(address, _)| std::slice::from_ref(address));
        let mut reached = Err(Outage::lasting("it has no address"));
        for host in hosts {
            let listen =
                async { Ok((host, within(door.timeout, door.client(host)?.get_async_pubsub()).await?)) };
            reached = listen.await;
            if reached.is_ok() {
                break;
            }
        }
        let (host, listener) = reached?;
        let commands = match self.url.topology {
            Topology::Cluster => Connection::Cluster(door.join_cluster(hosts).await?),
            _ => Connection::Single(door.open(host).await?),
        };
        let master = match &master {
            Some((address, replicas)) => Some(Master {
                address: address.clone(),
                writes: door.open(host).await?,
                replicas: (*replicas).into(),
            }),
            None => None,
        };
        Ok((Link { commands, master, timeout: door.timeout, lost: CancellationToken::new() }, listener))
    }
}

impl Door {
    pub(super) async fn open(&self, host: &Listen) -> Result<MultiplexedConnection, Outage> {
        let untimed = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        within(self.timeout, self.client(host)?.get_multiplexed_async_connection_with_config(&untimed)).await
    }

    async fn join_cluster(&self, hosts: &[Listen]) -> Result<ClusterConnection, Outage> {
        let nodes = hosts.iter().map(|host| self.info(host)).collect::<RedisResult<Vec<_>>>()?;
        let mut builder = ClusterClient::builder(nodes)
            .retries(3)
            .min_retry_wait(10)
            .max_retry_wait(100)
            .connection_timeout(self.timeout)
            .response_timeout(self.timeout)
            .tcp_settings(TcpSettings::default().set_nodelay(true));
        if let Some(tls) = &self.tls {
            builder = builder.certs(tls.clone());
        }
        within(self.timeout * 3, builder.build().map_err(misconfigured)?.get_async_connection()).await
    }

    fn client(&self, host: &Listen) -> Result<Client, Outage> {
        let client = match &self.tls {
            Some(tls) => Client::build_with_tls(self.info(host)?, tls.clone()),
            None => Client::open(self.info(host)?),
        };
        client.map_err(misconfigured)
    }

    fn info(&self, Listen { host, port }: &Listen) -> RedisResult<ConnectionInfo> {
        let address = match self.tls {
            Some(_) => ConnectionAddr::TcpTls {
                host: host.clone(),
                port: *port,
                insecure: self.is_unverified,
                tls_params: None,
            },
            None => ConnectionAddr::Tcp(host.clone(), *port),
        };
        let info = address.into_connection_info()?.set_redis_settings(self.login.clone());
        Ok(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)))
    }
}

impl Link {
    pub(super) async fn query(&self, command: &Cmd) -> Result<Value, Outage> {
        match &self.commands {
            Connection::Single(connection) => self.ask(connection.clone(), command).await,
            Connection::Cluster(connection) => Box::pin(self.ask(connection.clone(), command)).await,
        }
    }

    /// A master that is being replaced still takes writes, and then forgets them. So a write counts when the replicas
    /// have it, or else when no failover has come by `deadline`.
    pub(super) async fn write(&self, command: &Cmd, deadline: Instant) -> Result<Value, Outage> {
        let Some(Master { writes, replicas, .. }) = &self.master else { return self.query(command).await };
        let answer = self.ask(writes.clone(), command).await?;
        while let wanted @ 1.. = replicas.load(Ordering::Relaxed)
            && Instant::now() < deadline
        {
            let reached =
                self.ask(writes.clone(), redis::cmd("WAIT").arg(wanted).arg(REPLICA_WAIT_MS)).await?;
            if usize::from_redis_value(reached).is_ok_and(|reached| reached >= wanted) {
                break;
            }
        }
        Ok(answer)
    }

    /// Keeps the connection for writes from being closed as idle, and finds out if it was.
    pub(super) async fn write_probe(&self) -> Result<(), Outage> {
        let Some(master) = &self.master else { return Ok(()) };
        match self.ask(master.writes.clone(), &redis::cmd("PING")).await {
            // It may stand in line behind writes that wait for a replica.
            Err(outage) if outage.kind != "timeout" => Err(outage),
            _ => Ok(()),
        }
    }

    async fn ask(&self, mut connection: impl ConnectionLike, command: &Cmd) -> Result<Value, Outage> {
        let answer = within(self.timeout, command.query_async(&mut connection));
        self.lost
            .run_until_cancelled(answer)
            .await
            .unwrap_or_else(|| Err(Outage::connection("the connection was lost")))
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> Result<T, Outage> {
    Ok(timeout(limit, work).await.map_err(|_| Outage::timeout())??)
}

/// The first of each that is not empty.
fn login<const N: usize>(
    usernames: [&Option<String>; N],
    passwords: [&Option<Secret>; N],
) -> RedisConnectionInfo {
    let mut login = RedisConnectionInfo::default();
    if let Some(username) = usernames.into_iter().flatten().find(|name| !name.is_empty()) {
        // Without a password, nobody is logged in.
        login = login.set_username(username).set_password("");
    }
    if let Some(password) = passwords.into_iter().flatten().map(Secret::expose).find(|text| !text.is_empty())
    {
        login = login.set_password(password);
    }
    login
}

#[expect(clippy::needless_pass_by_value, reason = "it is given to `map_err`")]
fn misconfigured(error: redis::RedisError) -> Outage {
    Outage::lasting(format!("{error}; see the files in `storage.redis`"))
}

fn read(file: Option<&PathBuf>) -> Result<Option<Vec<u8>>, StoreError> {
    let read = |path: &PathBuf| {
        std::fs::read(path).map_err(|error| {
            StoreError(format!("cannot read {}, of `storage.redis`: {error}", path.display()))
        })
    };
    file.map(read).transpose()
}
