//! Every client, as data.

use crate::Client;
use crate::entry::{Listing, Style};
use crate::folders::Base::{self, Apps, Claude, Codex, Config, Home};
use crate::format::Format;
use crate::import::Dialect;
use crate::variables::Variables;

pub static CLIENTS: &[Client] = &[
    Client { section: "amp.mcpServers", ..usual("amp-cli", "Amp CLI", Config, "amp/settings.json") },
    Client {
        style: untyped("serverUrl", "serverUrl"),
        ..usual("antigravity", "Antigravity", Home, ".gemini/antigravity/mcp_config.json")
    },
    Client { shares_folder: true, ..usual("claude-code", "Claude Code", Claude, ".claude.json") },
    Client {
        style: Style::Bridge,
        variables: Variables::None,
        ..usual("claude-desktop", "Claude Desktop", Apps, "Claude/claude_desktop_config.json")
    },
    Client {
        style: typed("url", "streamableHttp", "sse"),
        ..usual(
            "cline",
            "Cline",
            Apps,
            "Code/User/globalStorage/saoudrizwan.claude-dev/settings/cline_mcp_settings.json",
        )
    },
    Client {
        format: Format::Toml,
        section: "mcp_servers",
        style: URL_ONLY,
        dialect: Dialect::Codex,
        variables: Variables::None,
        ..usual("codex", "Codex", Codex, "config.toml")
    },
    Client {
        format: Format::Yaml,
        // Continue rejects a file that lacks these.
        new_file: "name: Local Config\nversion: 1.0.0\nschema: v1\n",
        listing: Listing::List,
        style: typed("url", "streamable-http", "sse"),
        dialect: Dialect::Continue,
        variables: Variables::Continue,
        ..usual("continue", "Continue", Home, ".continue/config.yaml")
    },
    usual("copilot-cli", "GitHub Copilot CLI", Home, ".copilot/mcp-config.json"),
    usual("cursor", "Cursor", Home, ".cursor/mcp.json"),
    usual("factory", "Factory Droid", Home, ".factory/mcp.json"),
    Client {
        shares_folder: true,
        style: untyped("httpUrl", "url"),
        variables: Variables::Shell,
        ..usual("gemini-cli", "Gemini CLI", Home, ".gemini/settings.json")
    },
    Client {
        format: Format::Yaml,
        section: "extensions",
        listing: Listing::NamedMap,
        style: typed("uri", "streamable_http", "sse"),
        defaults: || serde_json::json!({"enabled": true, "timeout": 60, "description": ""}),
        dialect: Dialect::Goose,
        ..usual("goose", "Goose", Config, "goose/config.yaml")
    },
    Client { style: URL_ONLY, ..usual("kimi-cli", "Kimi CLI", Home, ".kimi/mcp.json") },
    Client { style: URL_ONLY, ..usual("kiro", "Kiro", Home, ".kiro/settings/mcp.json") },
    usual("lm-studio", "LM Studio", Home, ".lmstudio/mcp.json"),
    Client {
        format: Format::Toml,
        section: "mcp_servers",
        listing: Listing::List,
        style: Style::Remote { url: ["url"; 2], kind: Some(("transport", ["streamable-http", "http"])) },
        dialect: Dialect::Vibe,
        variables: Variables::None,
        ..usual("mistral-vibe", "Mistral Vibe", Home, ".vibe/config.toml")
    },
    Client {
        section: "mcp",
        style: typed("url", "remote", "remote"),
        dialect: Dialect::OpenCode,
        variables: Variables::OpenCode,
        ..usual("opencode", "OpenCode", Config, "opencode/opencode.json")
    },
    usual("qoder", "Qoder", Home, ".qoder/mcp.json"),
    Client {
        style: typed("url", "streamable-http", "sse"),
        ..usual(
            "roo-code",
            "Roo Code",
            Apps,
            "Code/User/globalStorage/rooveterinaryinc.roo-cline/settings/mcp_settings.json",
        )
    },
    Client { style: URL_ONLY, ..usual("trae", "Trae", Apps, "Trae/User/mcp.json") },
    Client { section: "servers", ..usual("vscode", "VS Code", Apps, "Code/User/mcp.json") },
    Client {
        section: "servers",
        ..usual("vscode-insider", "VS Code Insiders", Apps, "Code - Insiders/User/mcp.json")
    },
    Client {
        section: "servers",
        style: URL_ONLY,
        ..usual("vscode-server", "VS Code Server", Home, ".vscode-server/data/User/mcp.json")
    },
    Client {
        style: typed("serverUrl", "http", "sse"),
        ..usual("windsurf", "Windsurf", Home, ".codeium/windsurf/mcp_config.json")
    },
    Client {
        shares_folder: true,
        style: typed("serverUrl", "http", "sse"),
        ..usual("windsurf-jetbrains", "Windsurf for JetBrains", Home, ".codeium/mcp_config.json")
    },
    Client {
        section: "context_servers",
        style: URL_ONLY,
        dialect: Dialect::Zed,
        variables: Variables::None,
        ..usual("zed", "Zed", Config, "zed/settings.json")
    },
];

/// What most clients have in common.
const fn usual(id: &'static str, title: &'static str, base: Base, path: &'static str) -> Client {
    Client {
        id,
        title,
        base,
        path,
        shares_folder: false,
        format: Format::Json,
        new_file: "",
        section: "mcpServers",
        listing: Listing::Map,
        style: typed("url", "http", "sse"),
        defaults: || serde_json::Value::Null,
        dialect: Dialect::Common,
        variables: Variables::Braced,
    }
}

const URL_ONLY: Style = untyped("url", "url");

const fn typed(url: &'static str, http: &'static str, sse: &'static str) -> Style {
    Style::Remote { url: [url; 2], kind: Some(("type", [http, sse])) }
}

const fn untyped(http_url: &'static str, sse_url: &'static str) -> Style {
    Style::Remote { url: [http_url, sse_url], kind: None }
}
