//! A message policy as the database keeps it. The form and the words of its errors are those of Obot's API.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tollhouse_auth::Caller;
use tollhouse_config::Judged;

use crate::selector::Site;

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub(super) display_name: String,
    pub(super) definition: String,
    pub(super) direction: Judged,
    pub(super) subjects: Vec<Subject>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(tag = "type", content = "id", rename_all = "lowercase")]
pub(super) enum Subject {
    User(String),
    Group(String),
    /// Always `*`.
    Selector(String),
}

impl Manifest {
    pub fn read(given: &Value) -> Result<Self, String> {
        let text = |key: &str| {
            let text = given[key].as_str().filter(|text| !text.trim().is_empty());
            text.map(str::to_owned).ok_or_else(|| format!("{key} is required"))
        };
        let (display_name, definition) = (text("displayName")?, text("definition")?);
        let direction = Judged::deserialize(&given["direction"]).map_err(|_| "invalid direction")?;
        let listed = given["subjects"]
            .as_array()
            .filter(|all| !all.is_empty())
            .ok_or("at least one subject is required")?;
        let mut subjects = Vec::new();
        for entry in listed {
            let (kind, id) =
                (entry["type"].as_str().unwrap_or_default(), entry["id"].as_str().unwrap_or_default());
            subjects.push(match Subject::deserialize(entry) {
                _ if id.is_empty() => return Err("a subject's id is required".to_owned()),
                Err(_) => return Err("invalid subject type".to_owned()),
                Ok(Subject::Selector(_)) if id != "*" => return Err("a selector's id must be *".to_owned()),
                Ok(_) if id == "*" && listed.len() > 1 => {
                    return Err("wildcard subject (*) must be the only subject".to_owned());
                }
                Ok(subject) if subjects.contains(&subject) => {
                    return Err(format!("duplicate subject: {kind}/{id}"));
                }
                Ok(subject) => subject,
            });
        }
        Ok(Self { display_name, definition, direction, subjects })
    }
}

impl Subject {
    pub(super) fn includes(&self, caller: &Caller, site: &Site) -> bool {
        match self {
            Self::User(id) => *id == caller.subject || caller.claim("email") == Some(id),
            Self::Group(id) => site.groups(caller).any(|group| group == id),
            Self::Selector(_) => true,
        }
    }
}
