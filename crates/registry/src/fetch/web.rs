//! A catalog at a URL, and the pages of a registry's API.

use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde_json::Value;
use tokio::time::timeout;
use tollhouse_config::Secret;
use tollhouse_config::registry::{Api, CatalogFile};
use tollhouse_net::tls::Trust;
use tollhouse_net::{Client, Response, basic_credentials, display_url, target_of};
use url::Url;

use super::{Fetcher, LARGEST, too_large};
use crate::format::{salvage, text};
use crate::{Catalog, Error, Kind, blocking, digest};

const MOST_REDIRECTS: usize = 5;
const MOST_PAGES: usize = 5000;
const LARGEST_TOTAL: usize = 512 << 20;
const LONGEST_PATIENCE: Duration = Duration::from_mins(5);

/// The origin that a source names. Only it gets the credentials.
struct Site {
    url: Url,
    client: Client,
    authorization: Option<HeaderValue>,
    fetcher: Fetcher,
    patience: Duration,
}

pub(super) async fn file(url: &Url, file: &CatalogFile, fetcher: Fetcher) -> Result<Vec<u8>, Error> {
    let patience = file.timeout.map_or(Duration::from_secs(30), |given| given.0);
    Ok(Site::new(url, file.token.as_ref(), patience, fetcher)?.get(url.clone()).await?.into())
}

pub(super) async fn pages(api: &Api, fetcher: Fetcher) -> Result<Catalog, Error> {
    let patience = api.timeout.map_or(Duration::from_secs(10), |given| given.0);
    let site = Site::new(&api.endpoint, api.token.as_ref(), patience, fetcher)?;
    let (mut first, base) = (api.endpoint.clone(), api.endpoint.path().trim_end_matches('/'));
    let base = ["/v0.1/servers", "/v0.1"].iter().find_map(|end| base.strip_suffix(end)).unwrap_or(base);
    first.set_path(&format!("{base}/v0.1/servers"));
    first.set_query(Some(if fetcher.wants_only_latest { "limit=100&version=latest" } else { "limit=100" }));

    let (mut catalog, mut url, mut seen, mut total, mut count) =
        (Catalog::default(), first.clone(), HashSet::new(), 0, 0);
    while seen.len() < MOST_PAGES && total <= LARGEST_TOTAL {
        let body = site.get(url).await?;
        total += body.len();
        let cursor;
        (catalog, count, cursor) = blocking(move || add_page(catalog, count, &body)).await?;
        let Some(cursor) = cursor else { return Ok(catalog) };
        if !seen.insert(digest(cursor.as_bytes())) {
            return Err(Error("its pages go round in a loop: it gave the same cursor twice".to_owned()));
        }
        url = first.clone();
        url.query_pairs_mut().append_pair("cursor", &cursor);
    }
    Err(Error(format!("its pages do not end within {MOST_PAGES} of them and {} MiB", LARGEST_TOTAL >> 20)))
}

/// Also counts the items, and gives the next cursor.
fn add_page(
    mut catalog: Catalog,
    mut count: usize,
    body: &[u8],
) -> Result<(Catalog, usize, Option<String>), Error> {
    let mut page = salvage(body).unwrap_or_default();
    let items = match page.get_mut("servers").map(Value::take) {
        Some(Value::Array(items)) => items,
        Some(Value::Null) => Vec::new(),
        _ => {
            return Err(Error(
                "its reply is no list of servers; name the address that comes before `/v0.1`".to_owned(),
            ));
        }
    };
    for item in items {
        catalog.add(Kind::Server, &["servers", &count.to_string()], item);
        count += 1;
    }
    if catalog.faults.len() > MOST_PAGES * 100 {
        return Err(Error("it has too many faulty entries".to_owned()));
    }
    let cursor = ["nextCursor", "next_cursor"].iter().find_map(|key| text(&page["metadata"][key]));
    Ok((catalog, count, cursor.map(str::to_owned)))
}

impl Site {
    fn new(url: &Url, token: Option<&Secret>, patience: Duration, fetcher: Fetcher) -> Result<Self, Error> {
        let authorization =
            token.map(|token| format!("Bearer {}", token.expose().trim())).or_else(|| basic_credentials(url));
        let authorization = authorization
            .map(HeaderValue::try_from)
            .transpose()
            .map_err(|_| Error("its token cannot be sent in a header".to_owned()))?;
        let client = Client::new(url, Trust::also(None), fetcher.reach()).map_err(failed)?;
        Ok(Self {
            url: url.clone(),
            client,
            authorization,
            fetcher,
            patience: patience.min(LONGEST_PATIENCE),
        })
    }

    async fn get(&self, url: Url) -> Result<Bytes, Error> {
        let late = |_| {
            Error(format!(
                "{} did not answer within {} s; see the source's `timeout`",
                display_url(&self.url),
                self.patience.as_secs_f32()
            ))
        };
        timeout(self.patience, self.follow(url)).await.map_err(late)?
    }

    async fn follow(&self, mut url: Url) -> Result<Bytes, Error> {
        for _ in 0..=MOST_REDIRECTS {
            let Response { status, headers, body } = self.send(&url).await?;
            let location = headers.get(LOCATION).and_then(|location| url.join(location.to_str().ok()?).ok());
            if let Some(next) = location
                .filter(|next| status.is_redirection() && ["https", url.scheme()].contains(&next.scheme()))
            {
                url = next;
                continue;
            }
            if status != StatusCode::OK {
                let remedy = if matches!(status.as_u16(), 401 | 403) {
                    "check the source's token"
                } else {
                    "check its address"
                };
                return Err(Error(format!("{} answered HTTP {status}; {remedy}", display_url(&url))));
            }
            let length =
                headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
            if length.is_some_and(|length| length > LARGEST) {
                return Err(too_large());
            }
            return body.collect(LARGEST).await.map_err(failed)?.ok_or_else(too_large);
        }
        Err(Error("it redirects in a loop".to_owned()))
    }

    async fn send(&self, url: &Url) -> Result<Response, Error> {
        let mut headers = HeaderMap::new();
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        headers
            .insert(USER_AGENT, HeaderValue::from_static(concat!("tollhouse/", env!("CARGO_PKG_VERSION"))));
        let client = if url.origin() == self.url.origin() {
            headers.extend(self.authorization.clone().map(|value| (AUTHORIZATION, value)));
            self.client.clone()
        } else {
            Client::new(url, Trust::also(None), self.fetcher.reach_of_strangers()).map_err(failed)?
        };
        let target = target_of(url).ok_or_else(|| Error("its address is too long".to_owned()))?;
        client.send_direct(Method::GET, &target, headers, Bytes::new()).await.map_err(|error| match error {
            tollhouse_net::SendError::OutOfReach { host, .. } => {
                Error(format!("{host} is no public address; see `allow_private`"))
            }
            other => failed(other),
        })
    }
}

fn failed(error: impl std::error::Error) -> Error {
    Error(error.to_string())
}
