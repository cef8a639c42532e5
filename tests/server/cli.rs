use std::fs;
use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::support::command::{Ran, command_of, portaria, run};
use crate::support::*;

const NO_SUCH_ID: &str = "01900000-0000-7000-8000-000000000000";

async fn into_closed_pipe(command: impl Into<Command>) -> Ran {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command: Command = command.into();
    let child = command.stdout(writer).stderr(Stdio::piped()).spawn().unwrap();
    child.wait_with_output().await.unwrap().into()
}

#[tokio::test]
async fn ask_prints_the_answer_and_then_its_sources() {
    let (app, tenant) = TestApp::with_tenant(Provider::saying("At seven [1].")).await;
    let note = tenant.note("public", "The gate opens at seven.").await;

    let quoted = run(&app, &tenant, "ask gate").await;
    let as_json = run(&app, &tenant, "ask gate --model gpt-4o+rag --json").await.json();
    let mut asking = command_of(&app, &tenant, "ask - --model gpt-4o");
    let mut asking = asking.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    asking.stdin.take().unwrap().write_all(b"When does the gate open?\n").await.unwrap();
    let streamed = String::from_utf8(asking.wait_with_output().await.unwrap().stdout).unwrap();

    assert!(quoted.text().contains("The gate opens at seven.") && quoted.text().ends_with("[1] note.txt\n"));
    assert_eq!(streamed, "At seven [1].\n\nSources:\n[1] note.txt\n");
    let sent = app.provider.last_request().raw;
    assert!(sent.contains("When does the gate open?") && sent.contains("opens at seven"), "{sent}");
    assert_eq!((&as_json["answer"], &as_json["citations"][0]["document_id"]), (&json!("At seven [1]."), &json!(note)));
}

#[tokio::test]
async fn an_answer_that_is_cut_short_is_a_failure() {
    let (app, tenant) = TestApp::with_tenant(Provider::streaming(provider::content("Half an answer "), 1000)).await;

    run(&app, &tenant, "ask gate --model gpt-4o").await.failed(1, "cut short");
}

#[tokio::test]
async fn a_model_cannot_drive_the_terminal() {
    const ANSWER: &str = "a\u{1b}[2Jb\u{9b}c\u{202e}d\re";
    let (app, tenant) = TestApp::with_tenant(Provider::saying(ANSWER)).await;

    let as_text = run(&app, &tenant, "ask gate --model gpt-4o").await;
    let as_json = run(&app, &tenant, "ask gate --model gpt-4o --json").await;

    assert_eq!(as_text.text(), "a\u{fffd}[2Jb\u{fffd}c\u{fffd}de\n");
    assert!(as_json.text().is_ascii(), "{}", as_json.stdout);
    assert_eq!(as_json.json()["answer"], ANSWER);
}

#[tokio::test]
async fn a_closed_pipe_is_no_error() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    for words in ["users list", "usage --json", "ask gate", "completions zsh"] {
        let ran = into_closed_pipe(command_of(&app, &tenant, words)).await;
        assert_eq!((ran.code, ran.stderr.as_str()), (0, ""), "{words}");
    }
}

#[tokio::test]
async fn a_closed_pipe_stops_no_operators_command_but_the_one_that_prints_a_key() {
    let mut app = TestApp::builder().embedded().start().await;
    let tenant = app.tenant().await;
    tenant.ask("gpt-4o", "hi").await.ok();
    app.stop();
    // The counters now differ from the rows, and `check-ledger` prints that before it rebuilds them.
    app.database.run("UPDATE usage_events SET created_at = 1768435200000000").await.unwrap();
    into_closed_pipe(app.command("check-ledger")).await.failed(1, "do not agree");

    for words in
        ["check-ledger --rebuild", "check-ledger", "audit verify", "reindex", "backup copy", "rotate-master-key"]
    {
        let ran = into_closed_pipe(app.command(words)).await;
        assert_eq!(ran.code, 0, "{words}: {}", ran.stderr);
    }
    into_closed_pipe(app.command(&format!("owner-key --tenant {}", tenant.id))).await.failed(1, "os error 32");
}

#[tokio::test]
async fn what_ingest_sends_search_finds() {
    let ((app, tenant), folder) = (TestApp::with_tenant(Provider::echo()).await, tempfile::tempdir().unwrap());
    fs::create_dir(folder.path().join("notes")).unwrap();
    fs::write(folder.path().join("notes/gate.txt"), "The gate opens\nat seven.").unwrap();
    fs::write(folder.path().join("notes/empty.txt"), "").unwrap();

    let ingested = Ran::of(command_of(&app, &tenant, "ingest notes --json").current_dir(&folder)).await;

    ingested.failed(1, "some files were refused");
    let outcome: Value = serde_json::from_str(&ingested.stdout).unwrap();
    assert_has(&outcome, json!({"sent": 1, "unchanged": 0, "deleted": 0, "refused": 1}));
    assert_has(&outcome["remarks"][0], json!({"title": "notes/empty.txt", "kind": "refused"}));
    let hits = eventually("it is indexed", async || Some(tenant.search("gate").await).filter(|hits| !hits.is_empty()));
    let hits = hits.await;
    assert_eq!(run(&app, &tenant, "search gate --top-k 1 --json").await.json()[0]["chunk_id"], hits[0]["chunk_id"]);
    let listed = run(&app, &tenant, "search gate").await;
    assert!(listed.text().ends_with("  notes/gate.txt\n       The gate opens at seven.\n"), "{}", listed.stdout);
    assert_eq!(run(&app, &tenant, "search gate --category other").await.text(), "nothing was found\n");
}

#[tokio::test]
async fn ingest_makes_the_server_match_a_folder() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let folder = app.data_dir().with_file_name("políticas");
    fs::create_dir(&folder).unwrap();
    let write = |name: &str, content: &str| fs::write(folder.join(name), content).unwrap();
    let ingest = async |flag: &str| {
        let ran = Ran::of(command_of(&app, &tenant, "ingest").arg(&folder).arg(flag)).await;
        (ran.code, ran.stdout)
    };
    tenant.note("public", "From elsewhere.").await;
    for (name, content) in [("a b.txt", "Ten."), ("gone.md", "Soon gone."), ("same.txt", "Same."), ("empty.txt", "")] {
        write(name, content);
    }

    let first = ingest("--access-level=restricted").await;
    write("a b.txt", "Twelve.");
    ["gone.md", "empty.txt"].iter().for_each(|name| fs::remove_file(folder.join(name)).unwrap());
    let second = ingest("--delete").await;

    assert_eq!(
        first,
        (
            1,
            "políticas/empty.txt: the file is empty: it holds no text\n3 sent, 0 unchanged, 0 deleted, 1 refused\n"
                .into()
        )
    );
    assert_eq!(second, (0, "1 sent, 1 unchanged, 1 deleted, 0 refused\n".into()));
    let documents = eventually("the new version takes over", async || {
        Some(tenant.list("/v1/documents").await).filter(|all| all.len() == 3)
    })
    .await;
    assert_eq!(column(&documents, "title"), json!(["note.txt", "políticas/same.txt", "políticas/a b.txt"]));
    assert_eq!((&documents[2]["version"], &documents[2]["access_level"]), (&json!(2), &json!("restricted")));
}

#[tokio::test]
async fn a_tenant_is_created_suspended_and_resumed() {
    let app = TestApp::start().await;
    let root = app.root();

    let create = "tenants create Farol --type school --owner-email ana@farol.example --legal-basis contract --json";
    let created = run(&app, &root, create).await.json();

    let (id, owner) = (created["id"].as_str().unwrap(), app.user(created["owner_key"].as_str().unwrap()));
    let listed = Ran::of(command_of(&app, &owner, "tenants list").env("PORTARIA_ROOT_KEY", ROOT_KEY)).await;
    assert!(
        listed.text().starts_with(&format!("{:36}  NAME     TYPE      STATUS  REGION\n", "ID")),
        "{}",
        listed.stdout
    );
    assert!(listed.text().ends_with(&format!("{id}  Farol    school    active  -\n")), "{}", listed.stdout);
    assert!(run(&app, &root, &format!("tenants suspend {id}")).await.text().contains("suspended"));
    run(&app, &owner, "users list").await.failed(4, "suspended");
    assert_eq!(run(&app, &root, &format!("tenants --json resume {id}")).await.json()["status"], "active");
    assert!(run(&app, &owner, "users list").await.text().contains("ana@farol.example"));
}

#[tokio::test]
async fn a_user_and_their_keys_are_managed_by_address_or_id() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let json = async |words: &str| run(&app, &tenant, &format!("{words} --json")).await.json();

    let added = json("users add ana@farol.example --role viewer --access-level public --permissions usage.view").await;
    let changed = json("users change ANA@farol.example --role editor --name Ana --permissions").await;
    let [kept, revoked] = [
        json("keys create ana@farol.example --name laptop --models gpt-4o,extractive").await,
        json(&format!("keys create {} --expires-at 2099-01-01T00:00:00Z", added["id"].as_str().unwrap())).await,
    ];
    json(&format!("keys revoke {}", revoked["id"].as_str().unwrap())).await;

    assert_has(&added, json!({"role": "viewer", "permissions": ["usage.view"]}));
    assert_has(&changed, json!({"role": "editor", "name": "Ana", "access_level": "public", "permissions": []}));
    assert_eq!(json("users list").await[1], changed);
    let keys = json("keys list --user ana@farol.example").await;
    assert_eq!(column(keys.as_array().unwrap(), "name"), json!(["laptop", null]));
    assert_eq!(run(&app, &tenant, "keys list").await.text().lines().count(), 4);
    let [kept, revoked] = [kept, revoked].map(|key| app.user(key["key"].as_str().unwrap()));
    assert_eq!((kept.get("/v1/me").await.status, revoked.get("/v1/me").await.status), (200, 401));
    assert!(run(&app, &tenant, "users invite ana@farol.example").await.text().contains("ptr_pw_"));
    assert_eq!(json("users deactivate ana@farol.example").await["status"], "inactive");
    assert_eq!(run(&app, &kept, "search gate").await.code, 4);
}

#[tokio::test]
async fn usage_is_shown_for_the_month_and_in_groups() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.set_limits(json!({"tokens_per_month": 900_000})).await.ok();
    tenant.ask("gpt-4o", "hi").await.ok();
    tenant.only_usage_event().await;
    let has_row = |ran: &Ran, start: &str| {
        ran.text().lines().any(|line| line.split_whitespace().collect::<Vec<_>>().join(" ").starts_with(start))
    };

    let month = run(&app, &tenant, "usage").await;
    let by_model = run(&app, &tenant, "usage --by model,mode --from 2020-01-01").await;

    assert!(has_row(&month, "total 1 0 11 7") && has_row(&month, "tokens_per_month 900000"), "{}", month.stdout);
    assert!(has_row(&by_model, "gpt-4o managed 1 0 11 7"), "{}", by_model.stdout);
    assert_eq!(run(&app, &tenant, "usage --month 2020-01 --json").await.json()["requests"], 0);
    let own = run(&app, &tenant, "usage --by user --user owner@farol.example --json").await.json();
    assert_has(&own[0], json!({"user_id": tenant.id_of_owner(), "input_tokens": 11, "currency": "USD"}));
}

#[tokio::test]
async fn the_exit_code_says_what_went_wrong_and_standard_output_stays_empty() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (viewer, stranger) = (tenant.add_user("viewer", "public").await, app.user("ptr_wrong"));
    let (_held, closed) = closed_port();
    tenant.set_limits(json!({"tokens_per_month": 0})).await.ok();

    for (user, words, code, cause) in [
        (&*tenant, "users add owner@farol.example --role viewer", 1, "error: "),
        (&tenant, "search gate --top-k many", 2, "--top-k"),
        (&tenant, "search gate --top-k 0", 2, "top_k must be"),
        (&tenant, "search gate --url gateway", 2, "URL is refused"),
        (&tenant, "users change owner@farol.example", 2, "nothing to change"),
        (&app.stranger(), "usage", 2, "PORTARIA_KEY"),
        (&tenant, &format!("usage --url http://{closed}"), 3, "cannot reach"),
        (&stranger, "usage", 4, "key"),
        (&viewer, "keys list", 4, "user.manage"),
        (&tenant, "tenants list", 4, "root key"),
        (&tenant, "users invite nobody@farol.example", 5, "no user has that address"),
        (&tenant, &format!("keys revoke {NO_SUCH_ID}"), 5, "no such key"),
        (&tenant, "ask gate", 6, "error: "),
    ] {
        let ran = run(&app, user, &format!("{words} --json")).await;
        ran.failed(code, cause);
        assert_eq!(ran.stdout, "", "{words}");
    }
}

#[tokio::test]
async fn each_shell_gets_completions() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Ran::of(&mut portaria(&format!("completions {shell}"))).await;
        assert!(script.text().contains("deactivate") && script.text().contains("top-k"), "{shell}");
    }
}
