//! Speaks to language models: their providers, the three shapes of API, and the judge. It knows no caller and no rule.

mod call;
mod conversation;
mod event;
mod judge;
mod provider;
mod redactor;
mod route;
mod shape;
mod stream;
mod usage;

pub use call::{ToolCall, notice};
pub use conversation::Conversation;
pub use event::{error_body, error_event};
pub use judge::{Exhibit, Judge, Ruling, Verdict};
pub use provider::{Failure, Provider, Providers, Reply};
pub use route::Route;
pub use shape::{Shape, Unreadable};
pub use stream::{Calls, Filter};
pub use usage::{Spent, Usage, asking_for_usage};
