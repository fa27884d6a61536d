//! Asks the sentinels who the master is. The library's own client asks only when it connects, and would stay with a
//! master that has been replaced.

use std::collections::{HashMap, VecDeque};

use redis::aio::MultiplexedConnection;
use tollhouse_config::Listen;

use super::Outage;
use super::link::{Door, within};

pub(super) struct Sentinels {
    master: String,
    /// The first is the one in use.
    hosts: VecDeque<Listen>,
    door: Door,
    connection: Option<MultiplexedConnection>,
}

impl Sentinels {
    pub(super) fn new(master: &str, hosts: &[Listen], door: Door) -> Self {
        Self { master: master.to_owned(), hosts: hosts.iter().cloned().collect(), door, connection: None }
    }

    /// The master's address, and how many replicas could take over from it.
    pub(super) async fn find_master(&mut self) -> Result<(Listen, usize), Outage> {
        let mut found = self.ask().await;
        for _ in 0..self.hosts.len() {
            if found.is_ok() {
                break;
            }
            self.hosts.rotate_left(1);
            // One that refuses says more than one that is down.
            found = self.ask().await.or_else(|latest| if latest.may_pass { found } else { Err(latest) });
        }
        found
    }

    async fn ask(&mut self) -> Result<(Listen, usize), Outage> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.door.open(&self.hosts[0]).await.map_err(|outage| match outage.kind {
                "auth" => refused(),
                _ => outage,
            })?,
        };
        // In this order, a failover in between shows as a new master, and not as an old one with no replica.
        let mut both = redis::pipe();
        for question in ["REPLICAS", "GET-MASTER-ADDR-BY-NAME"] {
            both.cmd("SENTINEL").arg(question).arg(&self.master);
        }
        let (replicas, (host, port)): (Vec<HashMap<String, String>>, _) =
            within(self.door.timeout, both.query_async(&mut connection)).await.map_err(
                |outage| match outage.kind {
                    "auth" => refused(),
                    _ if outage.to_string().contains("No such master") => Outage::lasting(format!(
                        "the sentinels know no master `{}`; mend its name in the URL",
                        self.master
                    )),
                    _ => outage,
                },
            )?;
        self.connection = Some(connection);
        Ok((Listen { host, port }, replicas.iter().filter(|replica| could_take_over(replica)).count()))
    }
}

fn refused() -> Outage {
    Outage::lasting("the sentinels refuse the login; set `storage.redis.sentinel.username` and `password`")
}

fn could_take_over(replica: &HashMap<String, String>) -> bool {
    let field = |name: &str| replica.get(name).map_or("", String::as_str);
    field("flags").contains("promoted") || (field("flags") == "slave" && field("master-link-status") == "ok")
}
