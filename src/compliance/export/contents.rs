//! What goes into an export: all that concerns its subject, as far as its maker may see it.

use std::collections::HashSet;

use serde::Serialize;
use serde_json::{Value, json};

use super::archive::Archive;
use crate::access::sessions::Session;
use crate::access::{AccessError, AccessLevel, Caller, KeyInfo, Permission, User, Verb, users};
use crate::audit::{self, Event};
use crate::billing::Invoice;
use crate::compliance::Compliance;
use crate::compliance::subject::Subject;
use crate::conversations::{Conversation, Message, WITH_OPENING};
use crate::download;
use crate::error::ApiError;
use crate::ledger::UsageEvent;
use crate::packs::{Entity, Field, Type};
use crate::pii::{self, Kind, Mentions};
use crate::records::{Approval, Attachment, Desk, Record};
use crate::store::{Id, Pages, Row, StoreError, TenantDb, Timestamp, args};
use crate::tenants::Tenant;

const FORMAT: u32 = 1;
const MASKED: &str = "[AMOUNT]";
const USAGE_COLUMNS: [&str; 19] = [
    "id",
    "request_id",
    "created_at",
    "user_id",
    "key_id",
    "provider",
    "model",
    "mode",
    "input_tokens",
    "cached_input_tokens",
    "output_tokens",
    "reasoning_tokens",
    "tool_calls",
    "audio_in_s",
    "audio_out_s",
    "estimated",
    "success",
    "error_code",
    "cost",
];

pub struct Contents<'a> {
    compliance: &'a Compliance,
    caller: &'a Caller,
    db: &'a TenantDb,
    desk: Desk,
    export: Id,
    /// `None` for the whole tenant.
    person: Option<(Mentions, Subject)>,
    archive: Archive,
    /// Users who hold more than the maker, whose conversations are left out.
    withheld: HashSet<Id>,
    masked: Vec<String>,
    /// The attachments of the person's own records.
    own_files: Vec<(&'static str, Id)>,
}

impl<'a> Contents<'a> {
    pub async fn new(
        compliance: &'a Compliance,
        caller: &'a Caller,
        export: Id,
        person: Option<(Mentions, Subject)>,
        archive: Archive,
    ) -> Result<Self, ApiError> {
        let desk = compliance.records.desk(caller.clone(), false).await?;
        Ok(Self {
            compliance,
            caller,
            db: caller.db(),
            desk,
            export,
            person,
            archive,
            withheld: HashSet::new(),
            masked: Vec::new(),
            own_files: Vec::new(),
        })
    }

    pub async fn write(mut self) -> Result<(), ApiError> {
        let (db, started_at) = (self.db, Timestamp::now());
        if self.person.is_none() {
            self.settings().await?;
        }
        if self.person.is_none() || self.user().is_some() {
            self.users().await?;
            self.table("api_keys", "user_id", KeyInfo::read).await?;
            self.table("sessions", "user_id", |row| Session::read(db, None, row)).await?;
            self.conversations().await?;
            self.usage().await?;
            self.documents().await?;
        }
        self.records().await?;
        self.attachments().await?;
        self.approvals().await?;
        self.audit().await?;
        let (kind, id) =
            self.person.as_ref().map_or(("tenant", db.tenant()), |(_, subject)| (&subject.kind, subject.id));
        let manifest = json!({
            "format": FORMAT, "id": self.export, "tenant_id": db.tenant(), "subject_type": kind, "subject_id": id,
            "created_by": self.caller.user_id(), "created_at": started_at, "portaria_version": env!("CARGO_PKG_VERSION"),
            "amounts_masked_in": self.masked, "conversations_withheld_of": self.withheld,
        });
        self.archive.finish(manifest).await
    }

    fn user(&self) -> Option<Id> {
        self.person.as_ref().and_then(|(_, subject)| subject.user())
    }

    /// All of the tenant's rows, or those whose `owner` is the subject.
    fn rows(&self, all: &str, owner: &str) -> Pages {
        match &self.person {
            Some((_, subject)) => self.db.pages(format!("{all} AND {owner} = $2"), args![subject.id]),
            None => self.db.pages(all, Vec::new()),
        }
    }

    fn rows_of(&self, table: &str, owner: &str) -> Pages {
        self.rows(&format!("SELECT * FROM {table} WHERE tenant_id = $1"), owner)
    }

    async fn table<T: Serialize>(
        &mut self,
        table: &str,
        owner: &str,
        read: impl Fn(&Row) -> Result<T, StoreError>,
    ) -> Result<(), ApiError> {
        let mut pages = self.rows_of(table, owner);
        self.archive.start(&format!("{table}.jsonl"))?;
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let line = json!(read(&row)?);
                self.archive.line(&line).await?;
            }
        }
        Ok(())
    }

    /// Notes in the manifest a file whose amounts the maker may not see.
    fn masks(&mut self, file: &str, may_see: bool) -> bool {
        self.masked.extend((!may_see).then(|| file.to_owned()));
        !may_see
    }

    async fn settings(&mut self) -> Result<(), ApiError> {
        self.archive.start("tenant.jsonl")?;
        self.archive.line(&json!(Tenant::of(self.db).await?)).await?;
        self.table("roles", "id", crate::access::Role::read).await?;
        let masks = self.masks("invoices.jsonl", self.caller.holds(Permission::ViewBilling));
        let invoice = |row: &Row| {
            let mut invoice = json!(Invoice::read(row)?);
            if masks {
                (invoice["amount_cents"], invoice["lines"]) = (MASKED.into(), MASKED.into());
            }
            Ok(invoice)
        };
        self.table("invoices", "id", invoice).await
    }

    async fn users(&mut self) -> Result<(), ApiError> {
        let mut pages = self.rows_of("users", "id");
        self.archive.start("users.jsonl")?;
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let user = User::read(self.db, &row)?;
                match users::check_may_handle(self.caller, &user).await {
                    Ok(()) => {}
                    Err(AccessError::Store(cause)) => return Err(cause.into()),
                    Err(_) => drop(self.withheld.insert(user.id)),
                }
                self.archive.line(&json!(user)).await?;
            }
        }
        Ok(())
    }

    async fn conversations(&mut self) -> Result<(), ApiError> {
        let (db, maker) = (self.db, self.caller.user_id());
        // Through the agent, another person's conversation can quote any amount in the records.
        let mut with_money =
            self.compliance.records.catalog.entities().filter(|entity| entity.fields.values().any(has_money));
        let may_see = self.user() == Some(maker) || with_money.all(|entity| self.may_read(entity));
        let messages = "SELECT * FROM (SELECT m.*, c.user_id, c.access_level FROM messages m
            JOIN conversations c ON c.tenant_id = m.tenant_id AND c.id = m.conversation_id) AS own WHERE tenant_id = $1";
        for (name, all) in [
            ("conversations", WITH_OPENING),
            ("messages", messages),
            ("responses", "SELECT * FROM responses WHERE tenant_id = $1"),
        ] {
            let file = format!("{name}.jsonl");
            let (masks, mut pages) = (
                self.masks(&file, may_see),
                self.rows(all, "user_id").of_size(if name == "responses" { 5 } else { 200 }),
            );
            self.archive.start(&file)?;
            while let Some(rows) = pages.next().await? {
                for row in rows {
                    let (id, user): (Id, Id) = (row.get("id")?, row.get("user_id")?);
                    // Its user may have been at a higher level when they wrote it.
                    if user != maker && row.get::<AccessLevel>("access_level")? > self.caller.clearance().level {
                        self.withheld.insert(user);
                    }
                    let mut line = match name {
                        _ if self.withheld.contains(&user) => continue,
                        "conversations" => json!(Conversation::read(db, &row)?),
                        "messages" => {
                            json!(self.compliance.conversations.whole(db, user, Message::read(db, &row)?).await?)
                        }
                        _ => {
                            let [input, response] = ["sealed_input", "sealed_response"]
                                .map(|column| db.open_json::<Value>(&row, column, id));
                            json!({"user_id": user, "input": input?, "response": response?})
                        }
                    };
                    if masks && user != maker {
                        pii::redact_amounts(&mut line);
                    }
                    self.archive.line(&line).await?;
                }
            }
        }
        Ok(())
    }

    async fn usage(&mut self) -> Result<(), ApiError> {
        let (masks, mut pages) = (
            self.masks("usage.csv", self.caller.holds(Permission::ViewUsage)),
            self.rows_of("usage_events", "user_id"),
        );
        self.archive.start("usage.csv")?;
        self.archive.write(&download::csv_head(USAGE_COLUMNS.map(str::to_owned).into())?).await?;
        while let Some(rows) = pages.next().await? {
            let cells = |row: &Row| {
                let event = json!(UsageEvent::read(row)?);
                let cell = |name: &&str| {
                    if masks && *name == "cost" { MASKED.to_owned() } else { download::cell(&event[name]) }
                };
                Ok::<_, StoreError>(USAGE_COLUMNS.iter().map(cell).collect())
            };
            let lines = download::csv_lines(rows.iter().map(cells).collect::<Result<Vec<_>, _>>()?)?;
            self.archive.write(&lines).await?;
        }
        Ok(())
    }

    /// Those that the maker may read. A person's export lists their uploads; the files are the tenant's.
    async fn documents(&mut self) -> Result<(), ApiError> {
        let (Ok(permit), knowledge) = (self.caller.permit(), &self.compliance.knowledge) else { return Ok(()) };
        let stored = "SELECT * FROM documents WHERE tenant_id = $1 AND state IN ('staged', 'active', 'superseded')";
        let mut pages = self.rows(stored, "created_by");
        self.archive.start("documents.jsonl")?;
        while let Some(rows) = pages.next().await? {
            for row in rows {
                if self
                    .caller
                    .clearance()
                    .allows(row.get("access_level")?, row.optional::<String>("category")?.as_deref())
                {
                    self.archive.line(&json!(knowledge.read_document(self.db, &row)?)).await?;
                }
            }
        }
        let mut pages = self.rows(stored, "created_by");
        while self.person.is_none()
            && let Some(rows) = pages.next().await?
        {
            let ids = rows.iter().map(|row| row.get("id")).collect::<Result<Vec<Id>, _>>()?;
            Event::new(self.caller.actor(), "export.documents", "export", self.export)
                .showing(ids.clone())
                .commit(self.db)
                .await?;
            for (id, row) in ids.into_iter().zip(rows) {
                if let Some(content) = knowledge.original_for_export(&permit, id).await? {
                    self.archive.start(&format!("documents/{id}.{}", row.get::<String>("format")?))?;
                    self.archive.write(&content).await?;
                }
            }
        }
        Ok(())
    }

    fn may_read(&self, entity: &Entity) -> bool {
        self.caller.holds(entity.permission(Verb::Read))
    }

    /// For a person: their own record, and those that refer to it or mention them.
    async fn records(&mut self) -> Result<(), ApiError> {
        // Without privacy.manage, an export shows no record that its maker could not read anyway.
        let reads_all = self.caller.holds(Permission::ManagePrivacy);
        for entity in self.compliance.records.catalog.entities() {
            let (file, may_read) = (format!("records/{}.jsonl", entity.name), self.may_read(entity));
            let mut pages = self.db.pages(format!("SELECT * FROM {} WHERE tenant_id = $1", entity.table()), Vec::new());
            let mut is_open = false;
            while (may_read || reads_all)
                && let Some(rows) = pages.next().await?
            {
                for row in rows {
                    let record = Record::read(self.db, entity, &row)?;
                    let mut line = record.to_json();
                    if let Some((mentions, subject)) = &self.person {
                        let fields = Value::from(record.fields.clone()).to_string();
                        if record.is_about(subject.id) {
                            self.own_files.extend(record.named_ids().into_iter().map(|id| (entity.name.as_str(), id)));
                        } else if !fields.contains(&subject.id.to_string()) && !mentions.are_in(&fields) {
                            continue;
                        }
                    }
                    if !std::mem::replace(&mut is_open, true) {
                        self.masks(&file, may_read);
                        self.archive.start(&file)?;
                    }
                    if !may_read {
                        // Reconciling keeps amounts in JSON fields, and a boleto's digits spell one.
                        let hidden = |field: &Field| {
                            has_money(field)
                                || field.mask_as == Some(Kind::Boleto)
                                || (field.kind.is_nested() && field.encrypted && entity.pack == "finance")
                        };
                        for (name, _) in
                            entity.fields.iter().filter(|(name, field)| hidden(field) && !record[name].is_null())
                        {
                            line[name] = MASKED.into();
                        }
                        pii::redact_amounts(&mut line);
                    }
                    self.archive.line(&line).await?;
                }
            }
        }
        Ok(())
    }

    /// A file cannot be masked, so it goes only to someone who may read its entity.
    async fn attachments(&mut self) -> Result<(), ApiError> {
        let (mut pages, mut chosen) =
            (self.db.pages("SELECT * FROM files WHERE tenant_id = $1", Vec::new()), Vec::new());
        self.archive.start("attachments.jsonl")?;
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let attachment = Attachment::read(self.db, &row)?;
                let may_read = self
                    .compliance
                    .records
                    .catalog
                    .entity(&attachment.entity)
                    .is_some_and(|entity| self.may_read(entity));
                if may_read
                    && (self.person.is_none()
                        || self.own_files.iter().any(|&own| own == (&attachment.entity, attachment.id)))
                {
                    self.archive.line(&json!(attachment)).await?;
                    chosen.push((attachment.id, attachment.path));
                }
            }
        }
        for (id, path) in chosen {
            if let Some(content) = self.compliance.blobs.find(self.db, &path).await? {
                self.archive.start(&format!("attachments/{id}"))?;
                self.archive.write(&content).await?;
            }
        }
        Ok(())
    }

    async fn approvals(&mut self) -> Result<(), ApiError> {
        let mut pages =
            self.rows_of("approvals", if self.user().is_some() { "requested_by" } else { "entity_id" }).of_size(20);
        self.archive.start("approvals.jsonl")?;
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let entity: String = row.get("entity_type")?;
                if self.desk.readable().any(|readable| readable.name == entity) {
                    let line = json!(Approval::read(self.db, &row)?.shown_to(&self.desk));
                    self.archive.line(&line).await?;
                }
            }
        }
        Ok(())
    }

    /// For a person: what they did, and what was done to their user or record.
    async fn audit(&mut self) -> Result<(), ApiError> {
        let all = audit::TRAIL;
        let pages = match &self.person {
            Some((_, subject)) => {
                self.db.pages(format!("{all} AND (user_id = $2 OR entity_id = $2)"), args![subject.id])
            }
            None => self.db.pages(all, Vec::new()),
        };
        let (mut pages, audits) = (pages.by("seq"), self.caller.holds(Permission::ViewAudit));
        self.archive.start("audit.jsonl")?;
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let (mut record, actor) =
                    (audit::Record::read_as(self.db, self.caller.clearance(), &row)?, row.optional::<Id>("user_id")?);
                if !audits && (actor.is_none() || actor != self.user()) {
                    record
                        .details
                        .retain(|name, _| self.person.is_some() && ["before", "after"].contains(&name.as_str()));
                }
                self.archive.line(&json!(record)).await?;
            }
        }
        Ok(())
    }
}

fn has_money(field: &Field) -> bool {
    field.kind == Type::Money || field.nested().any(has_money)
}
