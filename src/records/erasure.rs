//! Takes a person out of the records. Their own record loses its personal fields. Elsewhere a name may be a namesake's
//! and a business field may have to be kept, so only free text, e-mail addresses and CPFs are changed.

use std::sync::Arc;

use serde_json::{Value, json};

use super::record::{CUSTOM_FIELDS, Record};
use super::{PersonalValues, Records, listing};
use crate::audit::Actor;
use crate::error::ApiError;
use crate::packs::{Entity, Field, Type};
use crate::pii::{ERASED, Mentions};
use crate::store::{Id, StoreError, TenantDb};

/// Someone to be found in the records: by their own record if they have one, and by their values.
#[derive(Clone, Copy)]
pub struct Person<'a> {
    pub id: Id,
    pub mentions: &'a Mentions,
}

#[derive(Default)]
pub struct Swept {
    pub records: u64,
    pub files: u64,
    /// The records that are about the person.
    pub own: Vec<Id>,
    /// Records and attachments that mention the person and are left as they are, each with its type.
    pub kept: Vec<(&'static str, Id)>,
}

impl Record {
    pub fn is_about(&self, person: Id) -> bool {
        self.id == person
            || self.entity.fields.iter().any(|(name, field)| field.erased_with && self.reference(name) == Some(person))
    }

    /// Any field can name an attachment, by its id or its URL. It is the record's own only if it is of the same entity.
    pub fn named_ids(&self) -> Vec<Id> {
        self.fields
            .values()
            .filter_map(Value::as_str)
            .flat_map(|text| text.split('/'))
            .filter_map(|part| part.parse().ok())
            .collect()
    }

    /// Whether it still mentions the person afterwards.
    fn erase(&mut self, person: Person<'_>) -> bool {
        let (entity, is_own) = (self.entity, self.is_about(person.id));
        // Where the record is the person, and not a client with a contact, its notes are about them too.
        let label = entity.label.as_ref().and_then(|label| entity.fields.get(label));
        let is_the_person = self.id == person.id && label.is_some_and(|label| label.class.is_some());
        if is_the_person {
            self.set(CUSTOM_FIELDS, json!({}));
        }
        let (mut custom, mut still_mentions) = (self[CUSTOM_FIELDS].clone(), false);
        person.mentions.erase_in(&mut custom);
        self.set(CUSTOM_FIELDS, custom);
        for (name, field) in &entity.fields {
            let mut value = self[name].clone();
            let is_mentioned = !field.kind.is_numeric() && person.mentions.erase_in(&mut value);
            match field.kind {
                _ if value.is_null() => {}
                _ if (is_own && field.class.is_some()) || (is_the_person && field.encrypted) => self.blank(name, field),
                _ if !is_mentioned => {}
                Type::Email | Type::Cpf if field.class.is_some() && value == ERASED => self.blank(name, field),
                Type::Text | Type::Json if !entity.settings => self.set(name, value),
                _ => still_mentions = true,
            }
        }
        still_mentions
    }

    fn blank(&mut self, name: &str, field: &Field) {
        let stand_in = if field.unique { format!("{ERASED} {}", self.id) } else { ERASED.to_owned() };
        self.set(name, field.always_has_value().then_some(stand_in));
    }
}

impl Records {
    /// The values of a record's personal fields. `None` if there is no such record.
    pub async fn values_of(
        &self,
        db: &TenantDb,
        entity: &'static Entity,
        id: Id,
    ) -> Result<Option<PersonalValues>, StoreError> {
        let Some(record) = listing::by_ids(db, entity, &[id]).await?.pop() else { return Ok(None) };
        let classed = entity
            .fields
            .iter()
            .filter(|(_, field)| field.class.is_some() && !field.kind.is_time() && field.kind != Type::Enum);
        let values =
            classed.filter_map(|(name, field)| Some((field.masked_kind()?, record[name].as_str()?.to_owned())));
        Ok(Some(values.filter(|(_, value)| !value.starts_with(ERASED)).collect()))
    }

    /// Counts what there is to erase, and with `removes` erases it. Deleted records are included.
    pub async fn erase(&self, db: &TenantDb, person: Person<'_>, removes: bool) -> Result<Swept, ApiError> {
        let mut swept = Swept::default();
        for entity in self.catalog.entities() {
            let mut pages = db.pages(format!("SELECT * FROM {} WHERE tenant_id = $1", entity.table()), Vec::new());
            while let Some(rows) = pages.next().await? {
                let mut changing = Vec::new();
                for row in rows {
                    let mut record = Record::read(db, entity, &row)?;
                    if record.is_about(person.id) {
                        swept.own.push(record.id);
                        let files = db
                            .query("SELECT id, path FROM files WHERE tenant_id = $1")
                            .and("entity =", Some(entity.name.as_str()))
                            .and_in("id", Some(record.named_ids()));
                        for file in files.all().await? {
                            swept.files += 1;
                            if removes {
                                self.remove_attachment(db, &file).await?;
                            }
                        }
                    }
                    swept.kept.extend(record.erase(person).then_some((entity.name.as_str(), record.id)));
                    changing.extend((!record.was.is_empty()).then_some(record.id));
                }
                swept.records += changing.len() as u64;
                if removes && !changing.is_empty() {
                    let mut work = self.begin(db, Actor::SYSTEM).await?;
                    for id in changing {
                        let Some(mut record) = work.find(&entity.name, id).await? else { continue };
                        record.erase(person);
                        work.save(&mut record, "erase");
                    }
                    work.commit().await?;
                }
            }
        }
        Ok(swept)
    }

    /// Statements, boletos and other people's terms that mention a person. Also those that cannot be read, and so might.
    pub async fn attachments_with(&self, db: &TenantDb, mentions: &Arc<Mentions>) -> Result<[Vec<Id>; 2], StoreError> {
        let (mut pages, [mut found, mut unread]) =
            (db.pages("SELECT * FROM files WHERE tenant_id = $1", Vec::new()), [Vec::new(), Vec::new()]);
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let (id, path) = (row.get("id")?, row.get::<String>("path")?);
                let Some(content) = self.blobs.find(db, &path).await? else { continue };
                let read = self.knowledge.extractor().extract(&db.open(&row, "sealed_name", id)?, content.into()).await;
                let mentions = Arc::clone(mentions);
                match tokio::task::spawn_blocking(move || read.map(|read| mentions.are_in(&read.text))).await {
                    Ok(Ok(is_mentioned)) => found.extend(is_mentioned.then_some(id)),
                    Ok(Err(_)) | Err(_) => unread.push(id),
                }
            }
        }
        Ok([found, unread])
    }
}
