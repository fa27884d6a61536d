//! The checks that decide a call. They know nothing of how it arrived or where it goes.

mod cedar;
mod check;
mod fixed_arguments;
mod may_ask;
mod rules;
mod subject;

pub use cedar::diagnose;
pub use check::{Aside, Call};
pub use rules::{Admitted, Finding, Outcome, Refusal, Rules};
pub use subject::{Feature, Subject};
