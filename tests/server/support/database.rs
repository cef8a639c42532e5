//! A test's own database, and a way to look at it from outside the server.

use std::path::Path;

use sqlx::{AssertSqlSafe, Connection, PgConnection, Row, SqliteConnection};

#[derive(Clone)]
pub struct TestDatabase {
    url: String,
    schema: Option<String>,
}

impl TestDatabase {
    pub fn sqlite(data_dir: &Path) -> Self {
        Self { url: format!("sqlite://{}", data_dir.join("portaria.db").display()), schema: None }
    }

    pub async fn create(data_dir: &Path) -> Self {
        let Ok(server) = std::env::var("PORTARIA_TEST_DATABASE_URL") else {
            return Self::sqlite(data_dir);
        };
        let schema = format!("test_{}", uuid::Uuid::new_v4().simple());
        let separator = if server.contains('?') { '&' } else { '?' };
        let database =
            Self { url: format!("{server}{separator}options[search_path]={schema}"), schema: Some(schema.clone()) };
        database.run(&format!("CREATE SCHEMA {schema}")).await.unwrap();
        database
    }

    pub fn postgres_url(&self) -> Option<&str> {
        self.schema.as_ref().map(|_| self.url.as_str())
    }

    /// The first column of each row, which must be an integer.
    pub async fn run(&self, sql: &str) -> Result<Vec<i64>, sqlx::Error> {
        let statements = sqlx::raw_sql(AssertSqlSafe(sql));
        Ok(if self.schema.is_some() {
            statements
                .fetch_all(&mut PgConnection::connect(&self.url).await?)
                .await?
                .iter()
                .map(|row| row.get(0))
                .collect()
        } else {
            statements
                .fetch_all(&mut SqliteConnection::connect(&self.url).await?)
                .await?
                .iter()
                .map(|row| row.get(0))
                .collect()
        })
    }

    /// What someone with full rights on the database could do.
    pub async fn unguard_audit(&self) {
        let (logs, documents) = ("audit_logs", "audit_documents");
        let drops = [logs, documents].map(|table| match self.schema {
            Some(_) => format!("DROP TRIGGER {table}_append_only ON {table}"),
            None => format!("DROP TRIGGER {table}_no_update; DROP TRIGGER {table}_no_delete"),
        });
        self.run(&drops.join("; ")).await.unwrap();
    }

    /// The tables that have this column.
    pub async fn tables_with(&self, column: &str) -> Vec<String> {
        match &self.schema {
            Some(schema) => {
                let sql = "SELECT table_name::text FROM information_schema.columns WHERE table_schema = $1 AND column_name = $2";
                sqlx::query_scalar(sql).bind(schema).bind(column).fetch_all(&mut PgConnection::connect(&self.url).await.unwrap()).await
            }
            None => {
                let sql = "SELECT t.name FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table' AND c.name = $1";
                sqlx::query_scalar(sql).bind(column).fetch_all(&mut SqliteConnection::connect(&self.url).await.unwrap()).await
            }
        }
        .unwrap()
    }

    pub async fn count(&self, rows: &str) -> i64 {
        self.run(&format!("SELECT COUNT(*) FROM {rows}")).await.unwrap()[0]
    }

    /// Whether any value in PostgreSQL holds `text`. SQLite's file is read with the rest of the data folder.
    pub async fn holds(&self, text: &str) -> bool {
        let Some(schema) = &self.schema else { return false };
        let mut connection = PgConnection::connect(&self.url).await.unwrap();
        let tables = sqlx::query("SELECT tablename::text FROM pg_tables WHERE schemaname = $1")
            .bind(schema)
            .fetch_all(&mut connection)
            .await;
        for table in tables.unwrap() {
            let (table, hex): (String, _) = (table.get(0), hex::encode(text));
            if self
                .count(&format!("{table} t WHERE strpos(t::text, '{text}') > 0 OR strpos(t::text, '{hex}') > 0"))
                .await
                > 0
            {
                return true;
            }
        }
        false
    }

    pub async fn remove(&self) {
        if let Some(schema) = &self.schema {
            self.run(&format!("DROP SCHEMA IF EXISTS {schema} CASCADE")).await.unwrap();
        }
    }
}
