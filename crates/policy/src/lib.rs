//! The checks that decide a call. They know nothing of how it arrived or where it goes.

mod call;
mod cedar;
mod check;
mod checks;
mod decision_point;
mod finding;
mod fixed_arguments;
mod guard;
mod hooks;
mod limits;
mod may_ask;
mod messages;
mod refusal;
mod rules;
mod selector;
mod step;
mod subject;

pub use call::{Call, Origin, Sender, Trail};
pub use cedar::diagnose;
pub use check::Stage;
pub use checks::{Checks, Surroundings, Unusable};
pub use finding::{Finding, Findings, Note, Outcome, Versions};
pub use hooks::{Attempt, FilterServer, Trial, try_hook};
pub use limits::Buckets;
pub use messages::{Archive, Docket, Manifest, Objection, Violations};
pub use refusal::{Form, Refusal};
pub use rules::{Admitted, Detour, Rules, Stop, method_replied_to};
pub use subject::{Feature, Subject};
