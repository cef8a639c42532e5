//! Each row's hash covers the row and the hash before it. The hash is keyed, so access to the database alone is not
//! enough to forge a chain. It covers the details by their digest, which an erasure leaves behind.

use std::collections::{BTreeMap, BTreeSet};

use super::{ActorType, SealedEvent};
use crate::store::{Cipher, Id, Row, StoreError, Timestamp, Tx, args};

#[derive(Default, Clone, PartialEq)]
pub(super) struct Head {
    pub seq: i64,
    pub hash: Vec<u8>,
}

pub(super) struct Link<'a> {
    pub id: Id,
    pub actor_type: ActorType,
    pub user_id: Option<Id>,
    pub action: &'a str,
    pub entity_type: &'a str,
    pub entity_id: Id,
    pub digest: &'a [u8],
    pub documents: &'a BTreeSet<Id>,
    pub created_at: Timestamp,
}

impl Head {
    pub fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self { seq: row.get("seq")?, hash: row.get("hash")? })
    }

    pub fn advance(&mut self, cipher: &Cipher, link: &Link<'_>) {
        self.seq += 1;
        let documents = Vec::from_iter(link.documents.iter().flat_map(|id| id.uuid().into_bytes()));
        let parts: [&[u8]; 11] = [
            &self.hash,
            &self.seq.to_le_bytes(),
            &link.id.uuid().into_bytes(),
            <&str>::from(link.actor_type).as_bytes(),
            &link.user_id.unwrap_or(Id::NONE).uuid().into_bytes(),
            link.action.as_bytes(),
            link.entity_type.as_bytes(),
            &link.entity_id.uuid().into_bytes(),
            link.digest,
            &documents,
            &link.created_at.micros().to_le_bytes(),
        ];
        self.hash = cipher.digest_parts("audit chain", &parts).into();
    }

    /// Shows that it was retention that made the chain start here.
    pub fn floor_signature(&self, cipher: &Cipher) -> [u8; 32] {
        cipher.digest_parts("audit floor", &[&self.seq.to_le_bytes(), &self.hash])
    }
}

/// Make this the transaction's last write: it locks the tenants' heads, in id order.
pub async fn append_all(tx: &mut Tx, events: &[&SealedEvent]) -> Result<(), StoreError> {
    const LOCK_HEADS: &str = "INSERT INTO audit_heads (tenant_id, seq, hash) VALUES {rows}
        ON CONFLICT (tenant_id) DO UPDATE SET seq = audit_heads.seq RETURNING tenant_id, seq, hash";
    const INSERT: &str = "INSERT INTO audit_logs
        (tenant_id, seq, id, actor_type, user_id, action, entity_type, entity_id, sealed_details, created_at, hash)
        VALUES {rows}";
    const MOVE_HEADS: &str = "INSERT INTO audit_heads (tenant_id, seq, hash) VALUES {rows}
        ON CONFLICT (tenant_id) DO UPDATE SET seq = excluded.seq, hash = excluded.hash";

    let tenants: BTreeSet<Id> = events.iter().map(|event| event.db.tenant()).collect();
    let mut heads = BTreeMap::<Id, Head>::new();
    for row in tx.query(LOCK_HEADS).bulk(tenants.into_iter().map(|id| args![id, 0_i64, Vec::new()]).collect()).await? {
        heads.insert(row.get("tenant_id")?, Head::read(&row)?);
    }

    let created_at = Timestamp::now();
    let (mut rows, mut shown) = (Vec::with_capacity(events.len()), Vec::new());
    for &event in events {
        let SealedEvent { actor_type, user_id, entity_type, entity_id, ref digest, ref documents, .. } = *event;
        let (tenant, action, id) = (event.db.tenant(), &*event.action, Id::new());
        let head = heads.entry(tenant).or_default();
        let link = Link { id, actor_type, user_id, action, entity_type, entity_id, digest, documents, created_at };
        head.advance(event.db.cipher(), &link);
        let (seq, details, hash) = (head.seq, event.details.clone(), head.hash.clone());
        rows.push(args![
            tenant,
            seq,
            id,
            actor_type,
            user_id,
            action,
            entity_type,
            entity_id,
            details,
            created_at,
            hash
        ]);
        shown.extend(documents.iter().map(|&document| args![tenant, seq, document]));
    }
    tx.query(INSERT).bulk(rows).await?;
    tx.query("INSERT INTO audit_documents (tenant_id, seq, document_id) VALUES {rows}").bulk(shown).await?;
    tx.query(MOVE_HEADS).bulk(heads.into_iter().map(|(id, head)| args![id, head.seq, head.hash]).collect()).await?;
    Ok(())
}
