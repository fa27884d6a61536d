//! The names that the specification gives to methods, `_meta` keys and lists.

pub mod method {
    pub const INITIALIZE: &str = "initialize";
    pub const INITIALIZED: &str = "notifications/initialized";
    pub const DISCOVER: &str = "server/discover";
    pub const PING: &str = "ping";
    pub const CALL_TOOL: &str = "tools/call";
    pub const GET_PROMPT: &str = "prompts/get";
    pub const READ_RESOURCE: &str = "resources/read";
    pub const COMPLETE: &str = "completion/complete";
    pub const SET_LOG_LEVEL: &str = "logging/setLevel";
    pub const SUBSCRIBE: &str = "resources/subscribe";
    pub const UNSUBSCRIBE: &str = "resources/unsubscribe";
    pub const LISTEN: &str = "subscriptions/listen";
    pub const ELICIT: &str = "elicitation/create";
    pub const SAMPLE: &str = "sampling/createMessage";
    pub const LIST_ROOTS: &str = "roots/list";
    pub const ACKNOWLEDGED: &str = "notifications/subscriptions/acknowledged";
    pub const RESOURCE_UPDATED: &str = "notifications/resources/updated";
    pub const ROOTS_CHANGED: &str = "notifications/roots/list_changed";
    pub const LOG: &str = "notifications/message";
    pub const CANCELLED: &str = "notifications/cancelled";
    pub const PROGRESS: &str = "notifications/progress";
    pub const GET_TASK: &str = "tasks/get";
    pub const CANCEL_TASK: &str = "tasks/cancel";
    /// In the session era only.
    pub const TASK_RESULT: &str = "tasks/result";
    /// In the stateless era only, as is the next.
    pub const UPDATE_TASK: &str = "tasks/update";
    pub const TASK_CHANGED: &str = "notifications/tasks";

    /// These are not MCP's. Rules and records call the requests to the LLM proxy by them.
    pub const LLM: [&str; 4] = [LLM_CHAT, LLM_RESPONSES, LLM_MESSAGES, LLM_OTHER];
    pub const LLM_CHAT: &str = "llm/chat";
    pub const LLM_RESPONSES: &str = "llm/responses";
    pub const LLM_MESSAGES: &str = "llm/messages";
    pub const LLM_OTHER: &str = "llm/other";

    /// Those of every revision, the commonest first.
    pub const ALL: [&str; 36] = [
        CALL_TOOL,
        "tools/list",
        INITIALIZE,
        INITIALIZED,
        PING,
        DISCOVER,
        READ_RESOURCE,
        "resources/list",
        "resources/templates/list",
        SUBSCRIBE,
        UNSUBSCRIBE,
        GET_PROMPT,
        "prompts/list",
        COMPLETE,
        SET_LOG_LEVEL,
        LISTEN,
        CANCELLED,
        PROGRESS,
        ROOTS_CHANGED,
        LOG,
        GET_TASK,
        TASK_RESULT,
        UPDATE_TASK,
        CANCEL_TASK,
        "tasks/list",
        ELICIT,
        SAMPLE,
        LIST_ROOTS,
        ACKNOWLEDGED,
        RESOURCE_UPDATED,
        TASK_CHANGED,
        "notifications/tasks/status",
        "notifications/elicitation/complete",
        "notifications/tools/list_changed",
        "notifications/prompts/list_changed",
        "notifications/resources/list_changed",
    ];

    /// The parameter that names what `method` is about, which the `Mcp-Name` header mirrors.
    pub fn subject_key(method: &str) -> Option<&'static str> {
        match method {
            CALL_TOOL | GET_PROMPT => Some("name"),
            READ_RESOURCE => Some("uri"),
            GET_TASK | TASK_RESULT | UPDATE_TASK | CANCEL_TASK => Some("taskId"),
            _ => None,
        }
    }
}

pub mod meta {
    pub const PROTOCOL_VERSION: &str = "io.modelcontextprotocol/protocolVersion";
    pub const CLIENT_INFO: &str = "io.modelcontextprotocol/clientInfo";
    pub const CLIENT_CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";
    pub const LOG_LEVEL: &str = "io.modelcontextprotocol/logLevel";
    pub const SERVER_INFO: &str = "io.modelcontextprotocol/serverInfo";
    pub const SUBSCRIPTION_ID: &str = "io.modelcontextprotocol/subscriptionId";
    pub const RELATED_TASK: &str = "io.modelcontextprotocol/related-task";
    pub const PROGRESS_TOKEN: &str = "progressToken";
}

pub const TASKS_EXTENSION: &str = "io.modelcontextprotocol/tasks";

/// The four things that a server lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum List {
    Tools,
    Prompts,
    Resources,
    Templates,
}

impl List {
    pub const ALL: [Self; 4] = [Self::Tools, Self::Prompts, Self::Resources, Self::Templates];

    pub fn method(self) -> &'static str {
        match self {
            Self::Tools => "tools/list",
            Self::Prompts => "prompts/list",
            Self::Resources => "resources/list",
            Self::Templates => "resources/templates/list",
        }
    }

    /// The member of the result that holds the items.
    pub fn result_key(self) -> &'static str {
        match self {
            Self::Templates => "resourceTemplates",
            other => other.capability(),
        }
    }

    /// The member of an item that identifies it.
    pub fn item_key(self) -> &'static str {
        match self {
            Self::Tools | Self::Prompts => "name",
            Self::Resources => "uri",
            Self::Templates => "uriTemplate",
        }
    }

    pub fn capability(self) -> &'static str {
        match self {
            Self::Tools => "tools",
            Self::Prompts => "prompts",
            Self::Resources | Self::Templates => "resources",
        }
    }

    /// The member of a `subscriptions/listen` filter that asks for [`Self::changed_method`].
    pub fn listen_key(self) -> &'static str {
        match self {
            Self::Tools => "toolsListChanged",
            Self::Prompts => "promptsListChanged",
            Self::Resources | Self::Templates => "resourcesListChanged",
        }
    }

    pub fn changed_method(self) -> &'static str {
        match self {
            Self::Tools => "notifications/tools/list_changed",
            Self::Prompts => "notifications/prompts/list_changed",
            Self::Resources | Self::Templates => "notifications/resources/list_changed",
        }
    }
}
