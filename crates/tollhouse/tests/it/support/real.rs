//! The official SDKs and reference servers, which `testing/install` provides.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use super::{Era, Output, root};

pub const SDKS: [Sdk; 4] = [Sdk::TypeScript1, Sdk::TypeScript2, Sdk::Python1, Sdk::Python2];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sdk {
    TypeScript1,
    TypeScript2,
    Python1,
    Python2,
}

/// A server that printed its URL. It is ended when this is dropped.
pub struct Listening {
    pub url: String,
    child: Child,
}

pub(super) fn installed(path: &str) -> String {
    let path = root().join("testing").join(path);
    assert!(path.exists(), "{} is missing; run testing/install", path.display());
    path.to_str().unwrap().to_owned()
}

pub(super) fn node() -> String {
    installed("node/node_modules/.bin/node")
}

/// A configuration entry for one of npm's reference servers.
pub fn node_server(name: &str, argument: &str) -> Value {
    let script = installed(&format!("node/node_modules/@modelcontextprotocol/server-{name}/dist/index.js"));
    json!({"command": node(), "args": [script, argument]})
}

/// One of the programs in `testing/node`.
pub fn node_program(name: &str) -> Command {
    let mut command = Command::new(node());
    command.arg(installed(&format!("node/{name}")));
    command
}

pub fn time_server() -> Value {
    json!({"command": installed("python/v2/.venv/bin/mcp-server-time")})
}

/// The server that the official conformance suite expects.
pub fn conformance_server() -> Listening {
    Listening::start(Command::new(node()).arg(installed("node/conformance-server.js")))
}

/// A session-era server that knows how often each call has run.
pub fn ledger_server() -> Listening {
    Listening::start(&mut node_program("ledger.js"))
}

fn task_program(era: Era) -> String {
    installed(if era == Era::Session { "node/tasks-v1.js" } else { "node/tasks-v2.js" })
}

/// A server of one era whose tools run as tasks.
pub fn task_server(era: Era) -> Listening {
    Listening::start(Command::new(node()).args([&task_program(era), "http"]))
}

/// A configuration entry for the same server as a process.
pub fn task_process(era: Era) -> Value {
    json!({"command": node(), "args": [task_program(era), "stdio"]})
}

/// The interpreter that has the Python SDK's second version.
pub fn sdk_python() -> String {
    installed("python/v2/.venv/bin/python")
}

/// One of the receivers in `examples/hooks`, on a free port.
pub fn example_hook(name: &str, secret: &str) -> Listening {
    let script = root().join(format!("examples/hooks/{name}.py"));
    Listening::start(Command::new(sdk_python()).arg("-B").arg(script).arg("0").env("HOOK_SECRET", secret))
}

fn llm_program(name: &str) -> Command {
    let mut command = Command::new(installed("python/llm/.venv/bin/python"));
    command.arg(installed(&format!("python/llm/{name}.py")));
    command
}

/// llama.cpp's server with a small model.
pub fn model_server() -> Listening {
    Listening::start(&mut llm_program("server"))
}

/// What the SDKs of OpenAI and Anthropic make of the replies to `questions`.
#[track_caller]
pub fn llm_sdks(flags: &[&str], questions: &[Value]) -> Vec<Value> {
    serde_json::from_value(
        Output::of(llm_program("client").args(flags), &json!(questions).to_string()).json(),
    )
    .unwrap()
}

pub fn conformance_suite() -> Command {
    let mut command = Command::new(node());
    command.arg(installed("node/node_modules/.bin/conformance"));
    command
}

impl Sdk {
    pub fn speaks_stateless(self) -> bool {
        matches!(self, Self::TypeScript2 | Self::Python2)
    }

    /// Runs a plan, as `testing/README.md` describes it, and gives the report.
    #[track_caller]
    pub fn run(self, plan: &Value) -> Value {
        Output::of(&mut self.client(), &plan.to_string()).json()
    }

    pub fn client(self) -> Command {
        let [interpreter, script] = self.program("client");
        let mut command = Command::new(interpreter);
        command.arg(script);
        command
    }

    /// A configuration entry for this SDK's server as a process.
    pub fn stdio_server(self, flags: &[&str]) -> Value {
        let [interpreter, script] = self.program("server");
        json!({"command": interpreter, "args": ([&[script.as_str(), "stdio"], flags].concat())})
    }

    pub fn listen(self, arguments: &[&str]) -> Listening {
        let [interpreter, script] = self.program("server");
        Listening::start(Command::new(interpreter).arg(script).args(arguments))
    }

    fn program(self, role: &str) -> [String; 2] {
        let version = if self.speaks_stateless() { "v2" } else { "v1" };
        match self {
            Self::TypeScript1 | Self::TypeScript2 => {
                [node(), installed(&format!("node/{role}-{version}.js"))]
            }
            Self::Python1 | Self::Python2 => [
                installed(&format!("python/{version}/.venv/bin/python")),
                installed(&format!("python/{version}/{role}.py")),
            ],
        }
    }
}

impl Listening {
    pub(super) fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut url = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut url).unwrap();
        Self { url: url.trim().to_owned(), child }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
