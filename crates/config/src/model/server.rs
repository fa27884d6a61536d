use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use super::units::duration;
use super::values::{File, HeaderName};
use super::{Build, Credentials, Permissions, Published, Runtime, Secret, Tools};

/// An MCP server: a program to start (`command`), an image or package to run (`image`), or an endpoint to connect to (`url`).
#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(transform = accept_client_type)]
pub struct Server {
    /// A disabled server is neither started nor listed.
    pub enabled: bool,
    /// The program to start. It speaks MCP on stdin and stdout.
    #[schemars(length(min = 1), extend("format" = "program"))]
    pub command: Option<String>,
    /// A container image, or a package as `npx://NAME`, `uvx://NAME`, `dnx://NAME` or `go://MODULE`.
    #[schemars(extend("format" = "image-or-package"))]
    pub image: Option<String>,
    /// The name of an entry in a registry, which supplies `image` or `url` and the settings that are not given here.
    #[schemars(length(min = 1))]
    pub registry: Option<String>,
    /// The one source in which `registry` is looked up.
    pub source: Option<String>,
    /// Values for the arguments and variables that the entry asks for.
    pub inputs: IndexMap<String, Secret>,
    /// What runs `image`.
    pub runtime: Runtime,
    /// How a package is installed.
    pub build: Build,
    /// All that the server may use. With it a `command` runs in the sandbox. Unset for an `image`: any host, and no file.
    pub permissions: Option<Permissions>,
    /// The port at which an isolated server speaks HTTP. Unset: it speaks on stdin and stdout.
    #[schemars(range(min = 1, max = 65535))]
    pub port: Option<u16>,
    /// The path at that port. Default: `/mcp`, or `/sse` for that transport.
    #[schemars(extend("format" = "url-path"))]
    pub path: Option<String>,
    /// Further ports of an isolated server that this machine can connect to.
    pub publish: Vec<Published>,
    /// Labels for its containers.
    pub labels: IndexMap<String, String>,
    /// The program's arguments.
    #[schemars(extend("writeOnly" = true))]
    pub args: Vec<String>,
    /// Environment variables for the program. Loading adds those of `env_file`.
    pub env: IndexMap<String, Secret>,
    /// A file of `NAME=value` lines. `env` wins over it.
    #[schemars(with = "Option<File>")]
    pub env_file: Option<PathBuf>,
    /// The program's working folder. Default: the folder of the file that names the command.
    #[schemars(extend("format" = "folder"))]
    pub cwd: Option<PathBuf>,
    /// Who shares a running copy of the program.
    pub instances: Instances,
    /// The server's HTTP or HTTPS endpoint.
    #[schemars(extend("format" = "http-url"))]
    pub url: Option<Url>,
    /// The HTTP transport that the server speaks.
    pub transport: Transport,
    /// Headers sent with every request to the server.
    pub headers: IndexMap<String, Secret>,
    /// How the gateway proves to the server who is calling.
    pub credentials: Credentials,
    /// Headers of the client's request that are sent on to the server.
    #[schemars(with = "Vec<HeaderName>")]
    pub pass_headers: Vec<String>,
    /// Certificate authorities to trust for this server, as PEM.
    #[schemars(with = "Option<File>")]
    pub ca_file: Option<PathBuf>,
    /// The addresses that `url` may resolve to.
    pub reach: Reach,
    /// How long one request may take.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub timeout: Duration,
    /// How long the server may take to start and answer for the first time.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub start_timeout: Duration,
    /// How long an unused process or connection is kept.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub idle_timeout: Duration,
    /// How many copies of the program may run at once.
    #[schemars(range(min = 1))]
    pub max_instances: usize,
    /// Which tools are offered, and how.
    pub tools: Tools,
    /// What the server may ask of clients. It is not told of the rest.
    pub may_ask: Vec<Question>,
    /// What variables and files brought into `args` and `url`, and secrets into `env` and `headers`, which is to be kept out of logs.
    #[serde(skip)]
    pub expanded: Vec<Secret>,
}

/// What a server can ask of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// Input from the user.
    Elicitation,
    /// A completion from the client's model.
    Sampling,
    /// The folders that the client works in.
    Roots,
}

impl Question {
    pub const ALL: [Self; 3] = [Self::Elicitation, Self::Sampling, Self::Roots];

    /// The client capability that it needs, which is also the start of its method.
    pub fn capability(self) -> &'static str {
        match self {
            Self::Elicitation => "elicitation",
            Self::Sampling => "sampling",
            Self::Roots => "roots",
        }
    }

    pub fn of_method(method: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| method.split('/').next() == Some(kind.capability()))
    }
}

/// The values that clients write as a server's `type`, each with the `transport` it stands for.
/// `None` is a program. Clients fall back from `http` to SSE, as `auto` does.
pub(crate) const CLIENT_TYPES: &[(&str, Option<&str>)] = &[
    ("stdio", None),
    ("local", None),
    ("http", Some("auto")),
    ("remote", Some("auto")),
    ("sse", Some("sse")),
    ("streamable-http", Some("streamable-http")),
    ("streamable_http", Some("streamable-http")),
    ("streamableHttp", Some("streamable-http")),
];

/// `type` only repeats what other keys say, so files may hold it but the model has no field for it.
fn accept_client_type(schema: &mut Schema) {
    let spellings: Vec<_> = CLIENT_TYPES.iter().map(|(spelling, _)| spelling).collect();
    if let Some(properties) = schema.get_mut("properties") {
        properties["type"] = json!({
            "description": "The kind of server, as client files write it. It is never needed.",
            "type": "string",
            "enum": spellings,
        });
    }
}

impl Default for Server {
    fn default() -> Self {
        Self {
            enabled: true,
            command: None,
            image: None,
            registry: None,
            source: None,
            inputs: IndexMap::new(),
            runtime: Runtime::Auto,
            build: Build::default(),
            permissions: None,
            port: None,
            path: None,
            publish: Vec::new(),
            labels: IndexMap::new(),
            args: Vec::new(),
            env: IndexMap::new(),
            env_file: None,
            cwd: None,
            instances: Instances::PerUser,
            url: None,
            transport: Transport::Auto,
            headers: IndexMap::new(),
            credentials: Credentials::None,
            pass_headers: Vec::new(),
            ca_file: None,
            reach: Reach::Any,
            timeout: Duration::from_mins(5),
            start_timeout: Duration::from_mins(2),
            idle_timeout: Duration::from_mins(30),
            max_instances: 100,
            tools: Tools::default(),
            may_ask: Question::ALL.into(),
            expanded: Vec::new(),
        }
    }
}

impl Server {
    pub fn is_isolated(&self) -> bool {
        self.image.is_some() || self.permissions.is_some()
    }

    pub fn speaks_http(&self) -> bool {
        self.url.is_some() || self.port.is_some()
    }

    /// What it is expected to speak, until it has been reached.
    pub fn transport_name(&self) -> &'static str {
        match self.transport {
            _ if !self.speaks_http() => "stdio",
            Transport::Sse => "sse",
            _ => "streamable-http",
        }
    }

    /// Those that every request has.
    pub fn fixed_headers(&self) -> impl Iterator<Item = (&String, &Secret)> {
        let injected = match &self.credentials {
            Credentials::HeaderInjection { header, value } => Some((header, value)),
            _ => None,
        };
        self.headers.iter().chain(injected)
    }

    /// Whether what it is sent, and so what it offers, depends on the caller.
    pub fn is_personal(&self) -> bool {
        self.credentials.are_personal() || !self.pass_headers.is_empty()
    }
}

/// Leaves out the arguments and all of the URL but its origin, where keys are often passed.
impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let url = self.url.as_ref().map(|url| url.origin().ascii_serialization());
        f.debug_struct("Server")
            .field("enabled", &self.enabled)
            .field("command", &self.command)
            .field("image", &self.image)
            .field("permissions", &self.permissions)
            .field("env", &self.env)
            .field("cwd", &self.cwd)
            .field("instances", &self.instances)
            .field("url", &url)
            .field("transport", &self.transport)
            .field("headers", &self.headers)
            .field("reach", &self.reach)
            .field("timeout", &self.timeout)
            .field("tools", &self.tools)
            .finish_non_exhaustive()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Instances {
    /// One process for each user.
    #[default]
    PerUser,
    /// One process for each client session.
    PerSession,
    /// One process for everyone.
    Shared,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Transport {
    /// Streamable HTTP, or SSE if the server turns that down.
    #[default]
    Auto,
    /// Streamable HTTP only.
    StreamableHttp,
    /// The 2024-11-05 transport only.
    Sse,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    /// Any address.
    #[default]
    Any,
    /// Addresses on private networks too.
    Private,
    /// Public addresses only.
    Public,
}
