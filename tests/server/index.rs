//! One set of tests for the vector index: embedded, over gRPC against the stand-in, and on the server at
//! `PORTARIA_QDRANT_URL` when that is set.

use qdrant_client::qdrant::payload_index_params::IndexParams;

use crate::support::*;

const SETTINGS: &str = "embeddings.model = 'text-embedding-3-small'\ncluster.qdrant_shards = 2\n";

async fn start(url: &str, settings: &str) -> (TestApp, Tenant) {
    let app = TestApp::builder()
        .embeddings()
        .config(&[SETTINGS, settings].concat())
        .env("PORTARIA_QDRANT_URL", url)
        .start()
        .await;
    let tenant = app.tenant().await;
    (app, tenant)
}

fn urls() -> Vec<String> {
    [String::new(), qdrant::start().0].into_iter().chain(std::env::var("PORTARIA_QDRANT_URL")).collect()
}

async fn found(user: &User, fields: Value) -> [Value; 2] {
    let search = async |mode| {
        column(
            &user
                .post("/v1/search", with(json!({"query": "gate", "top_k": 2, "mode": mode}), fields.clone()))
                .await
                .data(),
            "document_id",
        )
    };
    [search("keywords").await, search("meaning").await]
}

#[tokio::test]
async fn the_filter_runs_inside_the_search() {
    for url in urls() {
        let (app, tenant) = start(&url, "").await;
        let better =
            (0..150).map(|number| format!("# Part\n\ngate gate gate n{number}")).collect::<Vec<_>>().join("\n\n");
        tenant.upload("secret.md", &better, &[("access_level", "confidential")]).await.ok();
        app.tenant().await.upload("theirs.md", &better, &[("access_level", "public")]).await.ok();
        let plain = tenant.note("public", "A gate and some words").await;
        let filed = tenant
            .upload(
                "a.txt",
                "A gate and a great many other words",
                &[("access_level", "public"), ("category", "Front desk")],
            )
            .await
            .id();

        assert_eq!(
            found(&tenant.add_user("viewer", "internal").await, json!({})).await,
            [json!([plain, filed]), json!([plain, filed])],
            "{url}"
        );
        assert_eq!(found(&tenant, json!({"category": "Front desk"})).await, [json!([filed]), json!([filed])]);
        let store = tenant.post("/v1/vector_stores", json!({"file_ids": [plain]})).await.id();
        assert_eq!(
            column(
                &tenant.post(&format!("/v1/vector_stores/{store}/search"), json!({"query": "gate"})).await.data(),
                "file_id"
            ),
            json!([plain])
        );
    }
}

#[tokio::test]
async fn it_follows_versions_levels_deletions_and_a_change_of_model_and_can_be_rebuilt() {
    for url in urls() {
        let (mut app, tenant) = start(&url, "").await;
        let viewer = tenant.add_user("viewer", "public").await;
        let old = tenant.note("restricted", "The gate opens at seven").await;
        let id = tenant.upload("a.txt", "The gate opens at nine", &[("previous_version_id", &old)]).await.id();
        let (path, only_it) = (format!("/v1/documents/{id}"), [json!([id]), json!([id])]);
        assert_eq!(
            [found(&tenant, json!({})).await, found(&viewer, json!({})).await],
            [only_it.clone(), [json!([]), json!([])]],
            "{url}"
        );
        tenant.patch(&path, json!({"access_level": "public"})).await.ok();
        assert_eq!(found(&viewer, json!({})).await, only_it);

        tenant.put("/v1/settings/embeddings", json!({"model": "text-embedding-3-large"})).await.ok();
        eventually("the old vectors go", async || {
            (app.database.count("chunk_embeddings WHERE model LIKE '%small'").await == 0).then_some(())
        })
        .await;
        assert_eq!(found(&viewer, json!({})).await, only_it);
        app.stop();
        assert!(app.run(&["reindex"]).await.unwrap().contains("is rebuilt"));
        app.launch().await;
        assert_eq!(found(&viewer, json!({})).await, only_it);

        tenant.delete(&path).await.ok();
        assert_eq!(found(&tenant, json!({})).await, [json!([]), json!([])]);
        assert_eq!(app.root().get("/readyz").await.ok()["checks"]["index"], "ok");
    }
}

#[tokio::test]
async fn a_start_rebuilds_it_only_if_it_has_another_format_or_none() {
    let another = "replace(value, ' format ', ' format 9')";
    let none = "replace(rtrim(value, '0123456789'), ' format ', '')";
    for url in urls() {
        let (mut app, tenant) = start(&url, "").await;
        let (id, database) = (tenant.note("public", "The gate opens at seven").await, app.database.clone());
        let indexed = "SELECT revision FROM documents WHERE dense_indexed AND indexed_revision = revision";
        let mut revision = eventually("it is indexed", async || database.run(indexed).await.unwrap().pop()).await;

        for (identity, rebuilds) in [(another, 1), (none, 1), ("value", 0)] {
            app.stop();
            database
                .run(&format!("UPDATE installation SET value = {identity} WHERE name = 'vector_index'"))
                .await
                .unwrap();
            app.launch().await;
            revision += rebuilds;
            eventually(identity, async || (database.run(indexed).await.unwrap() == [revision]).then_some(())).await;
            assert_eq!(found(&tenant, json!({})).await, [json!([id]), json!([id])], "{url} {identity}");
        }
    }
}

#[tokio::test]
async fn a_server_gets_tenant_keyed_collections_and_is_filled_again_if_it_loses_them() {
    let (url, collections) = qdrant::start();
    let (_app, tenant) = start(&url, "cluster.qdrant_replicas = 3").await;
    let id = tenant.note("public", "The gate opens at seven").await;
    assert_eq!(collections.lock().len(), 2);
    for collection in collections.lock().values() {
        assert_eq!((collection.created.shard_number, collection.created.replication_factor), (Some(2), Some(3)));
        let by_tenant =
            collection.indexes.iter().find(|index| index.field_name == "tenant").unwrap().field_index_params.clone();
        assert!(
            matches!(by_tenant.unwrap().index_params, Some(IndexParams::KeywordIndexParams(params)) if params.is_tenant == Some(true))
        );
    }

    collections.lock().clear();

    let search = async || tenant.post("/v1/search", json!({"query": "gate", "mode": "meaning"})).await;
    eventually("it is rebuilt", async || search().await.body.contains(&id).then_some(())).await;
}
