//! The configuration model, its diagnostics and the importers. It knows nothing of the network.
//!
//! A file goes through these modules in turn:
//!
//! 1. `decode` turns its bytes into text, and `parse` turns that into a `tree` with spans.
//! 2. `import` lowers another product's tree into our form, and the trees are merged.
//! 3. `check` compares the tree with the `schema` of the `model`, and has `expand` replace variables.
//! 4. `rules` checks what involves several keys, and serde builds the model.
//!
//! To add a key, add a field to the model and take the key out of `check::unavailable`.

mod check;
mod convert;
mod decode;
mod document;
mod emit;
mod environment;
mod expand;
mod import;
mod load;
mod located;
mod lookup;
mod model;
mod overlay;
mod parse;
mod report;
mod rules;
mod schema;
mod snippet;
mod source;
mod suggest;
mod tree;

pub use crate::check::formats::is_header_name;
pub use crate::convert::{Converted, convert, convert_document, convert_in, to_yaml};
pub use crate::decode::{decode_text, read_text};
pub use crate::document::Document;
pub use crate::environment::{Environment, Member, Membership, Resolution};
pub use crate::import::ObservabilityFlags;
pub use crate::load::{Inputs, Loaded, load, load_in, load_storage};
pub use crate::located::Located;
pub use crate::lookup::{Wanted, read_source, read_view};
pub use crate::model::package::is_image;
pub use crate::model::registry;
pub use crate::model::units::duration::parse as parse_duration;
pub use crate::model::{
    Action, Admin, Alerts, Audit, Auth, AuthServer, AwsSts, Build, Capture, CircuitBreaker, ClaimMapping,
    ClientCredentials, ClientDocuments, Config, Credentials, DecisionPoint, Dialect, Direction, Durability,
    Endpoint, Events, FilterSelector, Gateway, Glob, Guard, Health, Hook, HostRule, Hosts, HttpMethod,
    IdentityFields, InjectedClaim, Instances, Judged, Judging, KnownClient, LimitRefusal, Limits, Listen,
    Llm, LlmApi, LlmProvider, MessagePolicy, Mode, Mount, MountSource, Names, Naming, Oauth, Oidc, OnFailure,
    OnViolation, Package, PartialFailure, Paths, Permissions, Policy, Ports, Protocol, Provider, Published,
    Question, RateLimit, Reach, Redis, RedisUrl, Registration, RoleMapping, Runtime, Scheme, Secret,
    Selector, SelfRegistration, Sentinel, Server, SessionStore, Sharing, Signal, Storage, Strategy,
    SubjectTokenType, Telemetry, Tls, Token, TokenExchange, TokenFields, ToolOverride, Tools, Topology,
    Transport, Unchecked, Userinfo, UserinfoMethod, WithoutStore,
};
pub use crate::report::{Diagnostic, Position, Report, Severity};
pub use crate::rules::read_env_file;
pub use crate::schema::schema;
pub use crate::snippet::Snippet;
