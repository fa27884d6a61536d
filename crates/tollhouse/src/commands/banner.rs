//! What `serve` says once its servers have started.

use std::fmt::{self, Write};

use serde_json::{Value, json};
use tollhouse_gateway::{EndpointOverview, ServerOverview};

use crate::cli::Format;
use crate::logging;
use crate::terminal::{self, BOLD, DIM};

pub(super) struct Banner {
    pub(super) servers: Vec<ServerOverview>,
    pub(super) endpoints: Vec<EndpointOverview>,
    pub(super) model_paths: Vec<String>,
    /// Nothing, when the client is on stdio.
    pub(super) base_url: Option<String>,
}

impl Banner {
    pub(super) fn show(&self, format: Format) {
        match format {
            Format::Json => self.log(),
            Format::Text if terminal::stderr_has_color() => logging::write(&self.to_string()),
            Format::Text => logging::write(&anstream::adapter::strip_str(&self.to_string()).to_string()),
        }
        for endpoint in &self.endpoints {
            for advice in &endpoint.advice {
                tracing::warn!(endpoint = endpoint.name, "{advice}");
            }
        }
    }

    fn model_urls(&self) -> impl Iterator<Item = String> {
        self.base_url.iter().flat_map(|base| self.model_paths.iter().map(move |path| format!("{base}{path}")))
    }

    fn log(&self) {
        self.model_urls().for_each(|url| tracing::info!(url, "LLM proxy"));
        for server in &self.servers {
            let (state, detail) = describe(server);
            let tools = server.counts.map(|[tools, ..]| tools as u64);
            tracing::info!(server = server.name, state, tools, detail, "server");
        }
        for endpoint in &self.endpoints {
            let url = self.base_url.as_ref().map(|base| format!("{base}{}", endpoint.path));
            tracing::info!(endpoint = endpoint.name, url, "ready");
        }
    }
}

impl fmt::Display for Banner {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let rows = self.servers.iter().map(|server| {
            let (state, detail) = describe(server);
            let [tools, prompts, resources] = server
                .counts
                .map_or([(); 3].map(|()| "-".to_owned()), |counts| counts.map(|count| count.to_string()));
            [server.name.clone(), state.to_owned(), tools, prompts, resources, detail]
        });
        let table = terminal::table(["SERVER", "STATE", "TOOLS", "PROMPTS", "RESOURCES", "DETAIL"], rows);
        out.write_char('\n')?;
        for (index, line) in table.lines().enumerate() {
            if index == 0 { writeln!(out, "  {DIM}{line}{DIM:#}") } else { writeln!(out, "  {line}") }?;
        }
        for url in self.model_urls() {
            writeln!(out, "\n  LLM proxy: {BOLD}{url}{BOLD:#} {DIM}(an SDK's base URL){DIM:#}")?;
        }
        for (base, endpoint) in
            self.base_url.iter().flat_map(|base| self.endpoints.iter().map(move |endpoint| (base, endpoint)))
        {
            let url = format!("{base}{}", endpoint.path);
            let policy = if endpoint.has_policy { "under a Cedar policy" } else { "no Cedar policy" };
            writeln!(out, "\n  Endpoint: {BOLD}{url}{BOLD:#} {DIM}({policy}){DIM:#}")?;
            writeln!(out, "  Paste into your client's MCP settings:\n    {}", client_entry(endpoint, &url))?;
        }
        out.write_char('\n')
    }
}

fn describe(ServerOverview { status, is_personal, .. }: &ServerOverview) -> (&'static str, String) {
    match (status.down_cause(), status.speaks) {
        (Some(cause), _) => ("failed", cause.to_owned()),
        _ if *is_personal => ("ready", "listed for each user".to_owned()),
        (None, Some((revision, transport))) => ("ready", format!("{transport}, MCP {revision}")),
        (None, None) => ("starting", String::new()),
    }
}

fn client_entry(endpoint: &EndpointOverview, url: &str) -> Value {
    let mut entry = json!({"type": "http", "url": url});
    if endpoint.needs_token {
        entry["headers"] = json!({"Authorization": "Bearer YOUR_TOKEN"});
    }
    json!({"mcpServers": {endpoint.name.as_deref().unwrap_or("tollhouse"): entry}})
}
