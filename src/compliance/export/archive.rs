//! Writes a zip in encrypted parts, so that no more than one is ever in memory, and none is on disk in clear.

use std::io::{self, Write};
use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use parking_lot::Mutex;
use serde_json::{Value, json};
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{CompressionMethod, ZipWriter};

use super::folder_of;
use crate::error::ApiError;
use crate::store::{Blobs, Id, TenantDb, Timestamp, args};

const PART_BYTES: usize = 4 * 1024 * 1024;
const PIECE_BYTES: usize = 256 * 1024;

pub struct Archive {
    zip: Box<ZipWriter<StreamWriter<Buffer>>>,
    parts: Parts,
    open: Option<Entry>,
    files: Vec<Value>,
}

struct Entry {
    name: String,
    hash: Context,
    bytes: usize,
}

#[derive(Clone, Default)]
struct Buffer(Arc<Mutex<Vec<u8>>>);

impl Write for Buffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Parts {
    blobs: Blobs,
    db: TenantDb,
    export: Id,
    buffer: Buffer,
    hash: Context,
    count: u32,
    bytes: usize,
}

impl Parts {
    async fn store(&mut self, is_last: bool) -> Result<(), ApiError> {
        let part = std::mem::take(&mut *self.buffer.0.lock());
        self.blobs.put(&self.db, &format!("{}/{}", folder_of(self.export), self.count), &part).await?;
        self.hash.update(&part);
        (self.count, self.bytes) = (self.count + 1, self.bytes + part.len());
        let (status, checksum) =
            if is_last { ("ready", Some(hex::encode(self.hash.clone().finish()))) } else { ("building", None) };
        let sql = "UPDATE exports SET parts = $3, size_bytes = $4, status = $5, checksum = $6, updated_at = $7
            WHERE tenant_id = $1 AND id = $2 AND status = 'building'";
        let mut tx = self.db.begin().await?;
        if tx
            .query(sql)
            .bind_all(args![self.export, self.count, self.bytes, status, checksum, Timestamp::now()])
            .execute()
            .await?
            == 0
        {
            return Err(ApiError::conflict("the export was deleted while it was being built"));
        }
        Ok(tx.commit().await?)
    }
}

impl Archive {
    pub fn new(blobs: &Blobs, db: &TenantDb, export: Id) -> Self {
        let buffer = Buffer::default();
        let parts = Parts {
            blobs: blobs.clone(),
            db: db.clone(),
            export,
            buffer: buffer.clone(),
            hash: Context::new(&SHA256),
            count: 0,
            bytes: 0,
        };
        Self { zip: Box::new(ZipWriter::new_stream(buffer)), parts, open: None, files: Vec::new() }
    }

    /// `name` is made of ids and the program's own text.
    pub fn start(&mut self, name: &str) -> Result<(), ApiError> {
        self.close();
        self.open = Some(Entry { name: name.to_owned(), hash: Context::new(&SHA256), bytes: 0 });
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated).large_file(true);
        self.zip.start_file(name, options).map_err(ApiError::internal)
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), ApiError> {
        for piece in bytes.chunks(PIECE_BYTES) {
            if let Some(entry) = &mut self.open {
                entry.hash.update(piece);
                entry.bytes += piece.len();
            }
            self.zip.write_all(piece).map_err(ApiError::internal)?;
            if self.parts.buffer.0.lock().len() >= PART_BYTES {
                self.parts.store(false).await?;
            }
            // Compressing must not keep a thread from other requests for long.
            if piece.len() == PIECE_BYTES {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    pub async fn line(&mut self, value: &Value) -> Result<(), ApiError> {
        self.write(format!("{value}\n").as_bytes()).await
    }

    /// Ends with the manifest, to which it adds each file's checksum.
    pub async fn finish(mut self, mut manifest: Value) -> Result<(), ApiError> {
        self.start("manifest.json")?;
        manifest["files"] = std::mem::take(&mut self.files).into();
        self.write(format!("{manifest:#}\n").as_bytes()).await?;
        self.zip.finish().map_err(ApiError::internal)?;
        self.parts.store(true).await
    }

    fn close(&mut self) {
        let describe =
            |Entry { name, hash, bytes }| json!({"path": name, "bytes": bytes, "sha256": hex::encode(hash.finish())});
        self.files.extend(self.open.take().map(describe));
    }
}
