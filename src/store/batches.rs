//! Work on many rows, a few at a time, so that memory stays flat and no transaction keeps the ledger waiting.

use super::{Arg, Row, StoreError, TenantDb};

const ROWS_PER_PAGE: usize = 200;
const ROWS_PER_DELETE: usize = 1000;

/// Every row of a query, in the order of a unique key. Rows may be changed or deleted between pages.
pub struct Pages {
    db: TenantDb,
    sql: String,
    args: Vec<Arg>,
    key: &'static str,
    size: usize,
    after: Option<Arg>,
    is_done: bool,
}

impl TenantDb {
    /// `sql` ends in its WHERE clause, and selects `id`.
    pub fn pages(&self, sql: impl Into<String>, args: Vec<Arg>) -> Pages {
        Pages { db: self.clone(), sql: sql.into(), args, key: "id", size: ROWS_PER_PAGE, after: None, is_done: false }
    }

    /// `rows` is `TABLE WHERE …`.
    pub async fn count(&self, rows: &str, args: &[Arg]) -> Result<u64, StoreError> {
        self.query(format!("SELECT COUNT(*) AS count FROM {rows}")).bind_all(args.to_vec()).one().await?.get("count")
    }

    /// `rows` is `TABLE WHERE …`, and `key` the columns that tell a tenant's rows apart. Returns how many there were.
    pub async fn delete_all(&self, rows: &str, key: &str, args: &[Arg]) -> Result<u64, StoreError> {
        let table = rows.split_whitespace().next().unwrap_or_default();
        let sql = format!(
            "DELETE FROM {table} WHERE tenant_id = $1 AND ({key}) IN (SELECT {key} FROM {rows} LIMIT {ROWS_PER_DELETE})"
        );
        let mut total = 0;
        loop {
            let mut tx = self.begin().await?;
            let deleted = tx.query(sql.clone()).bind_all(args.to_vec()).execute().await?;
            tx.commit().await?;
            total += deleted;
            if deleted < ROWS_PER_DELETE as u64 {
                return Ok(total);
            }
        }
    }
}

impl Pages {
    /// By another column than `id`: text, bytes or a number.
    pub fn by(self, key: &'static str) -> Self {
        Self { key, ..self }
    }

    /// For rows that can be large.
    pub fn of_size(self, size: usize) -> Self {
        Self { size, ..self }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<Row>>, StoreError> {
        if self.is_done {
            return Ok(None);
        }
        let Self { sql, key, size, .. } = &*self;
        let rest = if self.after.is_some() { format!("AND {key} > ${}", self.args.len() + 2) } else { String::new() };
        let query = self.db.query(format!("{sql} {rest} ORDER BY {key} LIMIT {size}"));
        let rows = query.bind_all(self.args.iter().cloned().chain(self.after.clone())).all().await?;
        self.is_done = rows.len() < self.size;
        self.after = rows.last().map(|row| row.key(self.key)).transpose()?;
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }
}

impl Row {
    /// A column of whichever type, to find this row by.
    pub fn key(&self, name: &str) -> Result<Arg, StoreError> {
        let text = self.get::<String>(name).map(Arg::from);
        text.or_else(|_| self.get::<i64>(name).map(Arg::from)).or_else(|_| self.get::<Vec<u8>>(name).map(Arg::from))
    }
}
