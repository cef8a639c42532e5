//! A data folder that any release stored opens whole. tests/fixtures/releases has one from each.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use reqwest::Method;

use crate::support::day::{self, DIARY, EMAIL};
use crate::support::people::text;
use crate::support::records::LOCAL_DELIVERIES;
use crate::support::*;

/// Replies that come from the build, or that reading changes, or that the day leaves empty.
const NOT_STORED: [&str; 12] = [
    "/stream",
    "/models",
    "/tools",
    "/plugins",
    "/content",
    "/export",
    "/deliveries",
    "/verify",
    "/readers",
    "/events",
    "/policy",
    "/billing-account",
];

async fn start() -> TestApp {
    TestApp::builder().embedded().embeddings().config(LOCAL_DELIVERIES).start().await
}

async fn store_a_day(archive: &Path) {
    let mut app = start().await;
    let day = day::live(&app).await;
    let entities = day.tenant.list("/v1/entities").await;
    let own = day::routes(&app).await.into_iter().filter(|(method, path)| {
        method == Method::GET
            && path.starts_with("/v1/")
            && path != "/v1/entities"
            && !NOT_STORED.iter().any(|part| path.contains(part))
    });
    let paths = own
        .map(|(_, path)| day.fill(&path, None))
        .chain(entities.iter().map(|entity| format!("/v1/entities/{}", text(&entity["id"]))));
    let mut replies = json!({});
    for path in paths {
        replies[&path] = day.tenant.get(&path).await.ok();
    }
    let expected = json!({
        "stored_at": chrono::Utc::now().timestamp(), "key": day.tenant.key, "ids": day.ids, "replies": replies,
    });
    app.stop();

    let (mut zip, options) =
        (zip::ZipWriter::new(File::create(archive).unwrap()), zip::write::SimpleFileOptions::default());
    zip.start_file("expected.json", options).unwrap();
    zip.write_all(expected.to_string().as_bytes()).unwrap();
    for entry in walkdir::WalkDir::new(app.data_dir()).sort_by_file_name().into_iter().flatten() {
        let name = Path::new("data").join(entry.path().strip_prefix(app.data_dir()).unwrap());
        if entry.file_type().is_dir() {
            zip.add_directory_from_path(name, options.unix_permissions(0o700)).unwrap();
        } else {
            zip.start_file_from_path(name, options.unix_permissions(0o600)).unwrap();
            zip.write_all(&fs::read(entry.path()).unwrap()).unwrap();
        }
    }
    zip.finish().unwrap();
}

/// A later release may add fields, and reading adds audit rows.
fn assert_kept(then: &Value, now: &Value, place: &str) {
    match then {
        Value::Object(fields) => {
            for (name, value) in
                fields.iter().filter(|(name, _)| !["has_more", "last_used_at"].contains(&name.as_str()))
            {
                assert_kept(value, &now[name], &format!("{place}.{name}"));
            }
        }
        Value::Array(items) if place.ends_with("permissions") => {
            assert!(items.iter().all(|item| now.as_array().unwrap().contains(item)), "{place}: {now}");
        }
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(at, item)| assert_kept(item, &now[at], &format!("{place}[{at}]")));
        }
        _ => assert_eq!(then, now, "{place}"),
    }
}

async fn assert_opens(archive: &Path) {
    let mut app = start().await;
    app.stop();
    fs::remove_dir_all(app.data_dir()).unwrap();
    let folder = app.data_dir().parent().unwrap().to_owned();
    zip::ZipArchive::new(File::open(archive).unwrap()).unwrap().extract(&folder).unwrap();
    let expected: Value = serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    // Back to its own day, or retention would rightly purge it.
    let ahead = expected["stored_at"].as_i64().unwrap() + 1 - chrono::Utc::now().timestamp();
    app.set_env("PORTARIA_TEST_CLOCK_AHEAD_SECONDS", ahead.to_string());
    app.launch().await;

    let (owner, id) = (app.user(text(&expected["key"])), |name: &str| text(&expected["ids"][name]));
    let replies = expected["replies"].as_object().unwrap();
    assert!(replies.len() > 70);
    for (path, then) in replies {
        assert_kept(then, &owner.get(path).await.ok(), path);
    }
    assert_eq!(owner.get("/v1/audit/verify").await.ok()["ok"], true);
    assert!(owner.get(&format!("/v1/files/{}/content", id("files"))).await.body.contains("ornitorrinco"));
    assert!(owner.get(&format!("/v1/attachments/{}/content", id("attachments"))).await.body.starts_with("%PDF"));
    owner.unzip(Method::GET, &format!("/v1/exports/{}/content", id("exports"))).await;
    // An index of an older format is rebuilt in the background.
    let behind = "documents WHERE indexed_revision < revision";
    eventually("the index is current", async || (app.database.count(behind).await == 0).then_some(())).await;
    for mode in ["keywords", "meaning"] {
        let hits = owner.post("/v1/search", json!({"query": "ornitorrinco rota", "mode": mode})).await.data();
        assert_eq!(hits[0]["document_id"], id("documents"), "{mode}");
    }
    let person = app.session(&app.log_in(EMAIL, json!({"tenant_id": id("tenants")})).await.ok());
    assert!(person.get("/v1/conversations").await.body.contains(DIARY));
    assert_eq!(owner.ask("gpt-4o", "still here").await.status, 200);
}

#[tokio::test]
async fn the_folder_of_each_release_opens_whole() {
    let archives = Vec::from_iter(fs::read_dir(repository_file("tests/fixtures/releases")).unwrap());
    assert!(!archives.is_empty());
    for archive in archives {
        assert_opens(&archive.unwrap().path()).await;
    }
}

/// At a release, copy what this leaves in target/tmp to the fixtures. Never replace one.
#[tokio::test]
async fn the_folder_of_this_build_opens_whole() {
    let archive = Path::new(env!("CARGO_TARGET_TMPDIR")).join(concat!("data-", env!("CARGO_PKG_VERSION"), ".zip"));
    store_a_day(&archive).await;
    assert_opens(&archive).await;
}
