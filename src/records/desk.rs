//! Which records one caller may reach: their own permissions, within what their tenant has installed and granted.

use std::collections::{BTreeSet, HashMap};
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;

use super::{Records, custom_fields};
use crate::access::{AccessError, Caller, Permission, Verb};
use crate::audit::{Actor, ActorType};
use crate::error::ApiError;
use crate::integrations::Channel;
use crate::packs::{Catalog, Entity, Fields};
use crate::routing::Described;
use crate::store::{Json, TenantDb};

#[derive(Clone)]
pub struct Desk {
    pub caller: Caller,
    /// A model is acting, through a tool or with an agent's key.
    pub by_agent: bool,
    pub(super) catalog: &'static Catalog,
    /// By installed pack.
    grants: HashMap<String, BTreeSet<String>>,
    custom_fields: HashMap<String, Fields>,
}

/// An entity, with proof that a caller may use it. Only `Desk::entity` makes one.
#[derive(Clone, Copy)]
pub struct Permitted(pub(super) &'static Entity, ());

impl Deref for Permitted {
    type Target = Entity;

    fn deref(&self) -> &Entity {
        self.0
    }
}

impl Records {
    pub async fn desk(&self, caller: Caller, through_tool: bool) -> Result<Desk, ApiError> {
        let installed = "SELECT plugin, permissions FROM plugin_installs WHERE tenant_id = $1 AND enabled";
        let mut grants = HashMap::new();
        for row in caller.db().query(installed).all().await? {
            grants.insert(row.get("plugin")?, row.get::<Json<_>>("permissions")?.0);
        }
        Ok(Desk {
            by_agent: through_tool || caller.actor().kind == ActorType::Agent,
            custom_fields: custom_fields::by_entity(caller.db()).await?,
            catalog: self.catalog,
            grants,
            caller,
        })
    }
}

impl FromRequestParts<Arc<Records>> for Desk {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, records: &Arc<Records>) -> Result<Self, ApiError> {
        records.desk(Caller::from_request_parts(parts, records).await?, false).await
    }
}

impl Desk {
    pub fn db(&self) -> &TenantDb {
        self.caller.db()
    }

    pub fn actor(&self) -> Actor {
        let actor = self.caller.actor();
        Actor { kind: if self.by_agent { ActorType::Agent } else { actor.kind }, ..actor }
    }

    pub(super) fn installed(&self, name: &str) -> Result<&'static Entity, ApiError> {
        let entity =
            self.catalog.entity(name).ok_or_else(|| ApiError::not_found("entity; GET /v1/entities lists them"))?;
        if !self.grants.contains_key(&entity.pack) {
            let pack = &entity.pack;
            let message = format_args!("the pack {pack} is not installed; POST /v1/plugins/{pack}/install does that");
            return Err(ApiError::new(StatusCode::NOT_FOUND, "not_found", message));
        }
        Ok(entity)
    }

    /// A write answers with its record, so it needs reading too.
    pub(super) fn entity(&self, name: &str, verb: Verb) -> Result<Permitted, ApiError> {
        let entity = self.installed(name)?;
        self.check(entity, &entity.permission(verb))?;
        self.check(entity, &entity.permission(Verb::Read))?;
        Ok(Permitted(entity, ()))
    }

    pub fn readable(&self) -> impl Iterator<Item = &'static Entity> {
        self.catalog.entities().filter(|entity| self.may(entity, &entity.permission(Verb::Read)))
    }

    pub(super) fn readable_names(&self) -> Vec<&'static str> {
        self.readable().map(|entity| entity.name.as_str()).collect()
    }

    pub(super) fn may(&self, entity: &Entity, permission: &Permission) -> bool {
        let is_granted = |granted: &BTreeSet<String>| !self.by_agent || granted.contains(&permission.to_string());
        self.caller.holds(permission.clone()) && self.grants.get(&entity.pack).is_some_and(is_granted)
    }

    pub(super) fn check(&self, entity: &Entity, permission: &Permission) -> Result<(), ApiError> {
        match (self.may(entity, permission), self.caller.holds(permission.clone())) {
            (true, _) => Ok(()),
            (false, true) => Err(not_granted(entity, &permission.to_string())),
            (false, false) => Err(AccessError::Lacks(permission.clone()).into()),
        }
    }

    /// Those of an action's integrations that its pack may use.
    pub(super) fn channels(&self, entity: &Entity, wanted: &[Channel]) -> Result<Vec<Channel>, ApiError> {
        let is_granted =
            |channel: &Channel| self.grants.get(&entity.pack).is_some_and(|all| all.contains(&channel.grant()));
        let granted: Vec<_> = wanted.iter().copied().filter(is_granted).collect();
        match wanted.first() {
            Some(channel) if granted.is_empty() => Err(not_granted(entity, &channel.grant())),
            _ => Ok(granted),
        }
    }

    pub(super) fn custom_fields(&self, entity: &Entity) -> &Fields {
        static NONE: LazyLock<Fields> = LazyLock::new(Fields::new);
        self.custom_fields.get(&entity.name).unwrap_or(&NONE)
    }
}

fn not_granted(entity: &Entity, what: &str) -> ApiError {
    ApiError::forbidden(format_args!("this tenant has not granted {what} to the pack {}", entity.pack))
}

impl Described for Desk {}
