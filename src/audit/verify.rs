//! Walks a tenant's chain, and compares it with a checkpoint that was kept elsewhere.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::chain::{Head, Link};
use super::{DETAILS, erasure};
use crate::routing::schema_as;
use crate::store::{Id, Row, StoreError, TenantDb, sha256};

const ROWS_PER_READ: i64 = 500;

/// The end of a chain at one time, written `SEQ:HASH`. A chain that was cut short or rolled back no longer has it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Checkpoint(Head);

impl Checkpoint {
    pub async fn of(db: &TenantDb) -> Result<Self, StoreError> {
        let row = db.query("SELECT seq, hash FROM audit_heads WHERE tenant_id = $1").optional().await?;
        Ok(Self(row.as_ref().map(Head::read).transpose()?.unwrap_or_default()))
    }
}

impl TryFrom<String> for Checkpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = |(seq, hash): (&str, &str)| Some(Head { seq: seq.parse().ok()?, hash: hex::decode(hash).ok()? });
        let head = text.trim().split_once(':').and_then(parse).filter(|head| head.seq > 0 && head.hash.len() == 32);
        head.map(Self).ok_or("expected a checkpoint, which is a number, a colon and 64 hex digits")
    }
}

impl From<Checkpoint> for String {
    fn from(Checkpoint(head): Checkpoint) -> Self {
        format!("{}:{}", head.seq, hex::encode(head.hash))
    }
}

#[derive(Default, Serialize, JsonSchema)]
pub struct Verdict {
    pub ok: bool,
    pub rows_checked: i64,
    /// Of those checked, how many an erasure has taken something out of.
    pub rows_erased_from: u64,
    /// Before the first one checked.
    rows_dropped_by_retention: i64,
    /// The first position at which the trail is not what was written.
    pub broken_at_seq: Option<i64>,
    pub cause: Option<&'static str>,
    /// Where a sound chain now ends.
    pub checkpoint: Option<Checkpoint>,
}

pub async fn verify(db: &TenantDb, kept: Option<&Checkpoint>) -> Result<Verdict, StoreError> {
    verify_to(db, kept, i64::MAX).await
}

pub(super) async fn verify_to(db: &TenantDb, kept: Option<&Checkpoint>, last: i64) -> Result<Verdict, StoreError> {
    loop {
        let (floor, mut verdict) = (floor_of(db).await?, Verdict::default());
        let fault = match floor.clone() {
            Some(floor) => walk(db, floor, last, kept, &mut verdict).await?,
            None => Some((1, "the start of the chain was moved, and not by retention")),
        };
        // Retention may have dropped rows under this walk.
        if fault.is_none() || floor_of(db).await? == floor {
            (verdict.broken_at_seq, verdict.cause) = fault.unzip();
            return Ok(Verdict { ok: fault.is_none(), ..verdict });
        }
    }
}

/// `None` if it is forged.
async fn floor_of(db: &TenantDb) -> Result<Option<Head>, StoreError> {
    let Some(row) = db.query("SELECT * FROM audit_floors WHERE tenant_id = $1").optional().await? else {
        return Ok(Some(Head::default()));
    };
    let (floor, signature) = (Head::read(&row)?, row.get::<Vec<u8>>("signature")?);
    Ok(Some(floor).filter(|floor| signature == floor.floor_signature(db.cipher())))
}

async fn walk(
    db: &TenantDb,
    mut head: Head,
    last: i64,
    kept: Option<&Checkpoint>,
    verdict: &mut Verdict,
) -> Result<Option<(i64, &'static str)>, StoreError> {
    let newest =
        db.query("SELECT MAX(seq) AS seq FROM audit_logs WHERE tenant_id = $1").one().await?.optional("seq")?;
    // Read second, so that a row which arrives meanwhile is not beyond it.
    let Checkpoint(recorded) = Checkpoint::of(db).await?;
    let end = recorded.seq.max(newest.unwrap_or(0)).min(last);
    let contradicts = |head: &Head| kept.is_some_and(|Checkpoint(kept)| kept.seq == head.seq && kept != head);
    verdict.rows_dropped_by_retention = head.seq;
    while head.seq < end && !contradicts(&head) {
        let (after, until) = (head.seq, end.min(head.seq + ROWS_PER_READ));
        let read = |table: &str| {
            let sql = format!("SELECT * FROM {table} WHERE tenant_id = $1 AND seq > $2 AND seq <= $3 ORDER BY seq");
            db.query(sql).bind(after).bind(until).all()
        };
        let mut shown = BTreeMap::<i64, BTreeSet<Id>>::new();
        for row in read("audit_documents").await? {
            shown
                .entry(row.get("seq")?)
                .or_default()
                .insert(exact_id(&row, "document_id").ok().flatten().unwrap_or(Id::NONE));
        }
        for row in read("audit_logs").await? {
            let next = head.seq + 1;
            if row.get::<i64>("seq")? > next {
                break;
            }
            // A value that cannot even be read is an edit too.
            if !advance(db, &mut head, &row, &shown.remove(&next).unwrap_or_default()).unwrap_or(false) {
                return Ok(Some((next, "this row was edited, or is out of its place")));
            }
            verdict.rows_checked += 1;
            verdict.rows_erased_from += u64::from(row.optional::<Vec<u8>>("erased_digest")?.is_some());
            if contradicts(&head) {
                break;
            }
        }
        if head.seq < until && !contradicts(&head) {
            return Ok(Some((head.seq + 1, "this row is missing")));
        }
    }
    Ok(match () {
        () if contradicts(&head) => Some((head.seq, "the chain is not the one that the checkpoint was taken from")),
        () if kept.is_some_and(|Checkpoint(kept)| kept.seq > head.seq) => {
            Some((head.seq + 1, "the chain ends before the checkpoint, so its last rows were cut off"))
        }
        // Every tenant's trail opens with its creation, so an empty one has been emptied.
        () if head.seq == 0 || (head.seq < last && head != recorded) => {
            Some((head.seq.max(1), "the chain does not end where its head says"))
        }
        () => {
            verdict.checkpoint = Some(Checkpoint(head));
            None
        }
    })
}

fn advance(db: &TenantDb, head: &mut Head, row: &Row, documents: &BTreeSet<Id>) -> Result<bool, StoreError> {
    let digest = match row.optional::<Vec<u8>>("erased_digest")? {
        // They open only if this server put them in the place of the details with that digest.
        Some(digest) => erasure::open_details(db, row).map(|_| digest)?,
        None => sha256(&row.get::<Vec<u8>>(DETAILS)?).into(),
    };
    let link = Link {
        id: exact_id(row, "id")?.unwrap_or(Id::NONE),
        actor_type: row.get("actor_type")?,
        user_id: exact_id(row, "user_id")?,
        action: &row.get::<String>("action")?,
        entity_type: &row.get::<String>("entity_type")?,
        entity_id: exact_id(row, "entity_id")?.unwrap_or(Id::NONE),
        digest: &digest,
        documents,
        created_at: row.get("created_at")?,
    };
    head.advance(db.cipher(), &link);
    Ok(*head == Head::read(row)?)
}

/// Searches compare text, so the same id in another spelling would hide its row.
fn exact_id(row: &Row, column: &str) -> Result<Option<Id>, StoreError> {
    row.convert(column, |text: String| text.parse().ok().filter(|id: &Id| id.to_string() == text))
}

schema_as!(Checkpoint, {"type": "string", "description": "The end of the chain at one time, as SEQ:HASH"});
