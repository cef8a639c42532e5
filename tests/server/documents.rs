use crate::support::*;

async fn assert_nothing_is_stored(app: &TestApp) {
    for table in ["documents", "document_chunks", "term_stats"] {
        assert_eq!(app.database.count(table).await, 0, "{table}");
    }
    assert_eq!(app.stored_files().await, Vec::<String>::new());
}

#[tokio::test]
async fn a_document_can_be_listed_read_and_deleted() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let uploaded = tenant.upload("relatório anual.txt", "O lucro cresceu.", &[("category", "finanças")]).await;
    let (document, path) = (uploaded.ok(), format!("/v1/documents/{}", uploaded.id()));

    let expected = json!({"title": "relatório anual.txt", "category": "finanças", "access_level": "internal", "version": 1, "status": "ready", "chunks": 1});
    assert_has(&document, expected);
    assert_eq!((tenant.get(&path).await.ok(), tenant.list("/v1/documents").await), (document.clone(), vec![document]));
    assert_eq!(tenant.get(&format!("{path}/text")).await.ok()["text"], "O lucro cresceu.");

    tenant.delete(&path).await.ok();

    tenant.get(&path).await.refused(404, "not_found", "document");
    assert!(tenant.search("lucro").await.is_empty());
}

#[tokio::test]
async fn deleting_one_copy_leaves_the_other_and_deleting_both_leaves_nothing() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (first, second) =
        (tenant.note("public", "The same words.").await, tenant.note("public", "The same words.").await);

    tenant.delete(&format!("/v1/documents/{first}")).await.ok();
    assert_eq!(column(&tenant.search("words").await, "document_id"), json!([second]));

    tenant.delete(&format!("/v1/documents/{second}")).await.ok();
    assert_nothing_is_stored(&app).await;
}

#[tokio::test]
async fn only_the_latest_version_is_searched_and_deleting_it_takes_its_history() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let old = tenant.note("restricted", "The fee is ten reais.").await;
    let new_version =
        async || tenant.upload("new.txt", "The fee is twelve reais.", &[("previous_version_id", &old)]).await;

    let new = new_version().await.id();

    assert_eq!(column(&tenant.search("fee").await, "version"), json!([2]));
    assert_eq!(column(&tenant.list("/v1/documents").await, "access_level"), json!(["restricted"]));
    assert_eq!(
        column(&tenant.list(&format!("/v1/documents/{new}/versions")).await, "status"),
        json!(["superseded", "ready"])
    );
    assert_eq!(tenant.get(&format!("/v1/documents/{old}/text")).await.ok()["text"], "The fee is ten reais.");
    new_version().await.refused(409, "conflict", "replaced");

    tenant.delete(&format!("/v1/documents/{new}")).await.ok();
    assert_nothing_is_stored(&app).await;
}

#[tokio::test]
async fn a_change_of_level_holds_for_the_next_query_and_raises_older_versions() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let old = tenant.note("public", "Draft of the bonus plan.").await;
    let path = format!(
        "/v1/documents/{}",
        tenant.upload("a.txt", "The bonus plan.", &[("previous_version_id", &old)]).await.id()
    );
    let viewer = tenant.add_user("viewer", "public").await;

    for (level, hits) in [("confidential", 0), ("public", 1)] {
        tenant.patch(&path, json!({"access_level": level})).await.ok();

        assert_eq!(viewer.search("bonus").await.len(), hits);
        viewer.get(&format!("/v1/documents/{old}/text")).await.refused(404, "not_found", "document");
    }
}

#[tokio::test]
async fn a_hit_is_checked_in_sql_even_when_the_index_allows_it() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (raised, kept) =
        (tenant.note("public", "The bonus plan.").await, tenant.note("public", "The bonus form.").await);
    let viewer = tenant.add_user("viewer", "public").await;

    app.database.run(&format!("UPDATE documents SET access_level = 3 WHERE id = '{raised}'")).await.unwrap();

    assert_eq!(column(&viewer.search("bonus").await, "document_id"), json!([kept]));
}

#[tokio::test]
async fn every_acknowledged_upload_is_searchable_once_after_a_crash() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    for number in 0..20 {
        tenant.send_file("/v1/documents", "a.txt", format!("Pallet number {number}."), &[]).await.ok();
    }

    app.kill();
    app.launch().await;

    let all_ready =
        async || tenant.list("/v1/documents").await.iter().all(|document| document["status"] == "ready").then_some(());
    eventually("indexing resumes", all_ready).await;
    assert_eq!(tenant.post("/v1/search", json!({"query": "pallet", "top_k": 100})).await.data().len(), 20);
    assert_eq!(app.database.run("SELECT chunks FROM term_stats WHERE term = -1").await.unwrap(), [20]);
}

#[tokio::test]
async fn a_file_that_is_refused_names_its_cause_and_stores_nothing() {
    let app = TestApp::builder().config("documents.max_pages = 3\ndocuments.max_unpacked_bytes = 20000").start().await;
    let tenant = app.tenant().await;
    let sample = repository_file("samples/travel-policy.pdf");
    let refusals = [
        ("cut.pdf", std::fs::read(sample).unwrap()[..2000].to_vec(), 422, "corrupt_file", "corrupt"),
        ("junk.pdf", b"%PDF-1.7\nnothing more".to_vec(), 422, "corrupt_file", "corrupt"),
        ("error-page.pdf", b"<html>404</html>".to_vec(), 422, "corrupt_file", "a web page under a .pdf name"),
        ("locked.pdf", fixture("password.pdf"), 422, "encrypted_file", "password"),
        ("blank.pdf", pdf::with_pages(&["", ""]), 422, "empty_file", "no text"),
        ("cut.docx", fixture("guide.docx")[..3000].to_vec(), 422, "corrupt_file", "corrupt"),
        ("locked.xlsx", fixture("password.xlsx"), 422, "encrypted_file", "password"),
        ("roomy.docx", fixture("guide.docx"), 413, "file_too_large", "unpacks to more than 20000"),
        ("letter.doc", b"\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1".to_vec(), 415, "unsupported_file", "old Office format"),
        ("long.pdf", pdf::with_pages(&["a"; 4]), 413, "file_too_large", "4 pages"),
        ("empty.txt", Vec::new(), 422, "empty_file", "empty"),
        ("blank.md", b"\xEF\xBB\xBF \r\n".to_vec(), 422, "empty_file", "empty"),
        ("photo.txt", b"\x89PNG\r\n\x1a\n".to_vec(), 415, "unsupported_file", "an image"),
        ("program.txt", (0..=255).cycle().take(4000).collect(), 415, "unsupported_file", "binary"),
    ];
    for (name, content, status, code, cause) in refusals {
        tenant.upload(name, content, &[]).await.refused(status, code, cause);
    }
    assert_nothing_is_stored(&app).await;
}

#[tokio::test]
async fn an_upload_that_fails_halfway_leaves_nothing() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    app.database.run("ALTER TABLE audit_heads RENAME TO elsewhere").await.unwrap();

    tenant.upload("a.txt", "Some text.", &[]).await.refused(500, "internal_error", "log");

    eventually("the row is purged", async || (app.database.count("documents").await == 0).then_some(())).await;
    assert_nothing_is_stored(&app).await;
}

#[tokio::test]
async fn a_new_version_raises_the_history_and_never_undoes_a_change_made_meanwhile() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (first, raised) = (tenant.note("public", "One.").await, tenant.note("public", "Two.").await);
    tenant.upload("a.txt", "One again.", &[("previous_version_id", &first), ("access_level", "restricted")]).await.ok();
    assert_eq!(tenant.get(&format!("/v1/documents/{first}")).await.ok()["access_level"], "restricted");

    // The change lands before, during or after the slow read; the result must be the same.
    let slow = pdf::from_streams(&["q Q ".repeat(20_000) + &pdf::line("Two again.")]);
    let raise = async {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        let latest = tenant.list(&format!("/v1/documents/{raised}/versions")).await.pop().unwrap();
        tenant
            .patch(
                &format!("/v1/documents/{}", latest["id"].as_str().unwrap()),
                json!({"access_level": "confidential"}),
            )
            .await
    };
    let fields = [("previous_version_id", raised.as_str())];
    let (uploaded, patched) = tokio::join!(tenant.upload("b.pdf", slow, &fields), raise);

    let level = if patched.status == 200 {
        "confidential"
    } else {
        patched.refused(409, "conflict", "replaced");
        "public"
    };
    assert_eq!(tenant.get(&format!("/v1/documents/{}", uploaded.id())).await.ok()["access_level"], level);
}

#[tokio::test]
async fn a_document_that_cannot_be_purged_holds_up_no_other() {
    let app = TestApp::builder().env("PORTARIA_BLOB_URL", "").start().await;
    let tenant = app.tenant().await;
    let stuck = tenant.note("public", "Stuck.").await;
    let file = app.data_dir().join(format!("blobs/tenants/{}/documents/{stuck}.text", tenant.id));
    std::fs::remove_file(&file).unwrap();
    std::fs::create_dir(&file).unwrap();

    tenant.delete(&format!("/v1/documents/{stuck}")).await.ok();

    assert_eq!(app.tenant().await.upload("a.txt", "Moving.", &[]).await.ok()["status"], "ready");
    assert!(tenant.search("stuck").await.is_empty() && app.log().contains("will try again"));
}

#[tokio::test]
async fn an_old_version_is_restored_as_a_new_one() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let old = tenant.upload("fees.csv", "Fee,Reais\nMonthly,10", &[]).await.id();
    tenant
        .upload("b.txt", "The fee is twelve.", &[("previous_version_id", &old), ("access_level", "restricted")])
        .await
        .ok();
    let path = format!("/v1/documents/{old}/restore");
    tenant.add_user("editor", "internal").await.post(&path, json!({})).await.refused(404, "not_found", "document");

    let restored = tenant.post(&path, json!({})).await.ok();

    assert_eq!((&restored["version"], &restored["access_level"]), (&json!(3), &json!("restricted")));
    assert_eq!(column(&tenant.search("fee").await, "text"), json!(["Fee: Monthly | Reais: 10"]));
}
