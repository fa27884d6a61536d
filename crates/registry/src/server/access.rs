//! Roles and claims.

use serde_json::Value;
use tollhouse_config::registry::{Claims, Roles};

use super::routes::Refusal;
use crate::format::items;

pub enum Asker {
    /// The holder of the admin token.
    Admin,
    /// One who has shown a token, with its claims.
    Caller(Claims),
    /// One who needed none, and so may read everything and change nothing.
    Anyone,
}

#[derive(Clone, Copy)]
pub(super) enum Role {
    SuperAdmin,
    ManageSources,
    ManageRegistries,
    ManageEntries,
}

/// The claims and roles of a caller who is bound by them.
#[derive(Clone, Copy)]
pub(super) struct Access<'a>(Option<(&'a Claims, &'a Roles)>);

impl Role {
    pub(super) const ALL: [Self; 4] =
        [Self::SuperAdmin, Self::ManageSources, Self::ManageRegistries, Self::ManageEntries];

    pub(super) fn as_str(self) -> &'static str {
        ["superAdmin", "manageSources", "manageRegistries", "manageEntries"][self as usize]
    }

    fn is_held(self, held: &Claims, roles: &Roles) -> bool {
        let grants =
            [&roles.super_admin, &roles.manage_sources, &roles.manage_registries, &roles.manage_entries]
                [self as usize];
        grants.iter().any(|grant| satisfies(held, grant))
    }
}

impl<'a> Access<'a> {
    pub(super) fn of(asker: &'a Asker, roles: Option<&'a Roles>) -> Self {
        match (asker, roles) {
            (Asker::Caller(held), Some(roles)) if !Role::SuperAdmin.is_held(held, roles) => {
                Self(Some((held, roles)))
            }
            _ => Self(None),
        }
    }

    pub(super) fn is_bound(self) -> bool {
        self.0.is_some()
    }

    pub(super) fn has(self, role: Role) -> bool {
        self.0.is_none_or(|(held, roles)| role.is_held(held, roles))
    }

    pub(super) fn require(self, role: Role) -> Result<(), Refusal> {
        if self.has(role) {
            Ok(())
        } else {
            Err(Refusal(403, format!("this takes the role `{}`", role.as_str())))
        }
    }

    /// Any one value of each claim will do. What has no claims is hidden.
    pub(super) fn sees(self, claims: &Claims) -> bool {
        self.0.is_none_or(|(held, _)| satisfies(held, claims))
    }

    pub(super) fn require_sight(self, claims: &Claims, what: &str) -> Result<(), Refusal> {
        if self.sees(claims) {
            Ok(())
        } else {
            Err(Refusal(403, format!("your token lacks the claims of {what}")))
        }
    }

    /// Claims that are written must be held with every value.
    pub(super) fn require_all(self, claims: &Claims) -> Result<(), Refusal> {
        let is_held = |held: &Claims| {
            claims.iter().all(|(name, wanted)| texts(wanted).all(|value| holds(held, name, value)))
        };
        if self.0.is_none_or(|(held, _)| is_held(held)) {
            Ok(())
        } else {
            Err(Refusal(403, "you can only give claims that your own token has".to_owned()))
        }
    }
}

/// Whatever the order of their values.
pub(super) fn are_same(one: &Claims, other: &Claims) -> bool {
    let covers = |one: &Claims, other: &Claims| {
        other.iter().all(|(name, values)| texts(values).all(|value| holds(one, name, value)))
    };
    covers(one, other) && covers(other, one)
}

fn satisfies(held: &Claims, claims: &Claims) -> bool {
    !claims.is_empty()
        && claims.iter().all(|(name, wanted)| texts(wanted).any(|value| holds(held, name, value)))
}

fn holds(held: &Claims, name: &str, value: &str) -> bool {
    held.get(name).is_some_and(|own| texts(own).any(|own| own == value))
}

fn texts(value: &Value) -> impl Iterator<Item = &str> {
    value.as_str().into_iter().chain(items(value).iter().filter_map(Value::as_str))
}
