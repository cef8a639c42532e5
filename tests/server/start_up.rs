use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

#[tokio::test]
async fn the_first_start_prints_keys_and_a_curl_line_that_works_when_pasted() {
    let mut app = TestApp::builder().bare().docs(&repository_file("samples")).start().await;
    let (owner, root) =
        (app.user(&app.printed_key("API key").unwrap()), app.user(&app.printed_key("Root key").unwrap()));
    let paste = |app: &TestApp| {
        let line = app.banner.lines().find(|line| line.contains("curl ")).unwrap();
        let output = Command::new("sh")
            .args(["-c", line])
            .env("PORTARIA_KEY", &owner.key)
            .env("no_proxy", "*")
            .output()
            .unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["choices"][0]["message"]["content"].to_string()
    };

    assert!(paste(&app).contains("30 calendar days"));
    owner.ask("gpt-4o", "hi").await.refused(404, "model_not_found", "OPENAI_API_KEY");
    assert_eq!(fs::metadata(app.data_dir().join("master.key")).unwrap().permissions().mode() & 0o777, 0o600);

    app.restart().await;

    assert!(!app.banner.contains("ptr_") && paste(&app).contains("30 calendar days"));
    assert_eq!((owner.list("/v1/documents").await.len(), root.list("/admin/tenants").await.len()), (3, 1));
}

#[tokio::test]
async fn loading_a_folder_again_adds_only_what_changed() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &str| fs::write(folder.path().join(name), content).unwrap();
    fs::create_dir(folder.path().join("sub")).unwrap();
    write("a.txt", "It's $(exit 1) `quoted` 'text' about fees of ten.");
    write("sub/a.TXT", "Unchanged.");
    write("broken.pdf", "%PDF-1.4");
    write(".hidden.txt", "Hidden.");
    write("server.key", "Not a document.");
    let mut app = TestApp::builder().docs(folder.path()).start().await;
    let owner = app.user(&app.printed_key("API key").unwrap());
    assert!(
        app.log().contains("broken.pdf: the file is corrupt")
            && app.banner.contains("\"exit quoted text about fees of ten\""),
        "{}",
        app.banner
    );

    let unchanged = owner.list("/v1/documents").await[1]["id"].as_str().unwrap().to_owned();
    owner.upload("b.txt", "Edited through the API.", &[("previous_version_id", &unchanged)]).await.ok();

    app.stop();
    write("a.txt", "Fees of twelve.");
    app.launch().await;

    let documents = owner.list("/v1/documents").await;
    assert_eq!(
        (column(&documents, "title"), column(&documents, "version")),
        (json!(["a.TXT", "a.txt"]), json!([2, 2]))
    );
    assert_eq!(column(&owner.search("fees").await, "text"), json!(["Fees of twelve."]));
}

#[tokio::test]
async fn a_lost_owner_key_can_be_replaced_at_the_console() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;

    let output = app.command("owner-key").args(["--tenant", &tenant.id]).output().unwrap();

    assert_eq!(
        app.user(String::from_utf8(output.stdout).unwrap().trim()).get("/v1/me").await.ok()["user_id"],
        tenant.id_of_owner()
    );
    assert_eq!(column(&tenant.list("/v1/audit?action=key.create").await, "actor_type"), json!(["system"]));
}

#[tokio::test]
async fn a_start_that_cannot_work_stops_with_its_cause() {
    let mut app = TestApp::start().await;
    let fails = |command: &mut Command, code: i32, cause: &str| {
        let output = command.args(["--listen", "127.0.0.1:0"]).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(code) && message.contains(cause), "{message}");
    };
    fails(&mut app.command("serve"), 1, "another Portaria server");

    app.stop();

    fails(app.command("serve").env("PORTARIA_MASTER_KEY", "ab".repeat(32)), 1, "master key is not the one");
    fails(app.command("serve").env("PORTARIA_MASTER_KEY", "short"), 2, "64 hex digits");
    fails(app.command("serve").env("PORTARIA_DATABASE_URL", "mysql://db"), 2, "postgres://");
    fails(app.command("serve").env("OPENAI_BASE_URL", "localhost:1"), 2, "OPENAI_BASE_URL is refused");
    fails(app.command("serve").args(["--docs", "no-such-folder"]), 1, "no-such-folder");
    fs::write(app.data_dir().with_file_name("portaria.toml"), "[rag]\ntopk = 1").unwrap();
    fails(&mut app.command("serve"), 2, "unknown field `topk`");
}

#[tokio::test]
async fn reindex_mends_a_damaged_index() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.note("public", "The gate opens at seven.").await;
    let before = tenant.search("gate").await;
    assert!(app.run(&["reindex"]).await.unwrap_err().contains("another Portaria server"));
    app.stop();
    let files = walkdir::WalkDir::new(app.data_dir().join("index/terms")).into_iter().flatten();
    assert!(
        files
            .filter(|entry| entry.file_type().is_file())
            .map(|file| fs::write(file.path(), "damaged").unwrap())
            .count()
            > 0
    );

    app.run(&["reindex"]).await.unwrap();

    app.launch().await;
    assert_eq!(tenant.search("gate").await, before);
}
