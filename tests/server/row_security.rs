//! PostgreSQL's own wall between tenants.

use crate::support::services::has_postgres;
use crate::support::*;

const OF_TENANTS: &str = "pg_class c WHERE relnamespace = current_schema()::regnamespace AND relkind IN ('r', 'p')
    AND (relname = 'tenants' OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = 'tenant_id'))";

#[tokio::test]
async fn a_query_with_no_filter_sees_one_tenant_in_every_table_and_partition() {
    if !has_postgres() {
        return;
    }
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    for one in [&tenant, &app.tenant().await] {
        one.note("public", "Text.").await;
        one.ask("gpt-4o", "hi").await.ok();
    }
    let database = &app.database;
    assert!(
        database.count(OF_TENANTS).await > 25 && database.count(&format!("{OF_TENANTS} AND relispartition")).await >= 3
    );
    assert_eq!(database.count(&format!("{OF_TENANTS} AND NOT (relrowsecurity AND relforcerowsecurity)")).await, 0);

    let partition = chrono::Utc::now().format("audit_logs_%Y_%m").to_string();
    // The server reaches a partition only through its table. The wall must hold even if it could.
    database.run(&format!("GRANT SELECT ON {partition} TO portaria_server")).await.unwrap();
    let as_server = async |tenant: &str, sql: &str| {
        database.run(&format!("SET ROLE portaria_server; SET portaria.tenant = '{tenant}'; {sql}")).await
    };
    for table in ["users", "documents", "usage_events", "quota_state", "audit_logs", &partition] {
        let (own, count) = (
            database.count(&format!("{table} WHERE tenant_id = '{}'", tenant.id)).await,
            format!("SELECT COUNT(*) FROM {table}"),
        );
        assert!(0 < own && own < database.count(table).await);
        assert_eq!(
            [as_server(&tenant.id, &count).await.unwrap(), as_server("", &count).await.unwrap()],
            [[own], [0]],
            "{table}"
        );
    }
    let stolen = as_server(&tenant.id, "UPDATE quota_state SET tenant_id = 'another'").await;
    assert!(stolen.unwrap_err().to_string().contains("row-level security"));
    assert!(database.run(&format!("DELETE FROM {partition}")).await.unwrap_err().to_string().contains("append-only"));
}

#[tokio::test]
async fn the_server_works_behind_the_wall_and_a_failed_transaction_leaves_nothing_on_its_connection() {
    if !has_postgres() {
        return;
    }
    let mut app = TestApp::builder().config("database.max_connections = 1").start().await;
    let (first, second) = (app.tenant().await, app.tenant().await);
    // Fails the first tenant's transaction, and shows whom each other one runs as.
    let witness = format!(
        "ALTER TABLE api_keys ADD CHECK (tenant_id <> '{}') NOT VALID;
        ALTER TABLE api_keys ADD COLUMN written_as TEXT DEFAULT current_user || ' ' || current_setting('portaria.tenant', TRUE)",
        first.id
    );
    app.stop();
    app.database.run(&witness).await.unwrap();
    app.launch().await;

    assert_eq!(first.post("/v1/keys", json!({"user_id": first.id_of_owner()})).await.status, 500);
    second.post("/v1/keys", json!({"user_id": second.id_of_owner()})).await.ok();

    assert_eq!(app.database.count(&format!("api_keys WHERE written_as = 'portaria_server {}'", second.id)).await, 1);
    assert_eq!(column(&second.list("/v1/users").await, "id"), json!([second.id_of_owner()]));
}

#[tokio::test]
async fn an_ordinary_role_that_owns_its_tables_works_too() {
    if !has_postgres() {
        return;
    }
    let (own, role) =
        (TestDatabase::create("unused".as_ref()).await, format!("owner_{}", uuid::Uuid::new_v4().simple()));
    own.run(&format!("CREATE ROLE {role} LOGIN PASSWORD 'test'; DO $$ BEGIN EXECUTE format('ALTER SCHEMA %I OWNER TO {role}', current_schema()); END $$")).await.unwrap();
    let mut url = url::Url::parse(own.postgres_url().unwrap()).unwrap();
    url.set_username(&role).and(url.set_password(Some("test"))).unwrap();
    let mut app = TestApp::builder().env("PORTARIA_DATABASE_URL", url.as_str()).start().await;
    std::mem::replace(&mut app.database, own).remove().await;
    let tenant = app.tenant().await;

    tenant.note("public", "The gate opens at seven.").await;

    assert_eq!(tenant.ask("gpt-4o+rag", "gate").await.citations().len(), 1);
    assert_eq!(app.database.run(&format!("SET ROLE {role}; SELECT COUNT(*) FROM documents")).await.unwrap(), [0]);
    let database = app.database.clone();
    drop(app);
    database.run(&format!("DROP ROLE {role}")).await.unwrap();
}
