//! `portaria doctor`, and mistakes in the configuration.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tokio::net::TcpListener;
use tokio::process::Command;

use crate::support::command::{Ran, portaria};
use crate::support::*;

const SECRET: &str = "hunter2";
const ANY_PORT: &str = "127.0.0.1:0";

impl Ran {
    /// One line of `doctor --json`, whatever its exit code.
    #[track_caller]
    fn finding(&self, check: &str, status: &str) -> Value {
        let report: Value = serde_json::from_str(&self.stdout).unwrap();
        let found = report["checks"].as_array().unwrap().iter().find(|finding| finding["check"] == check);
        let found = found.unwrap_or_else(|| panic!("no {check} in {report}"));
        assert_eq!((&found["status"], found["mend"].is_null()), (&json!(status), status == "ok"), "{found}");
        found.clone()
    }
}

fn doctor_of(app: &TestApp, address: &str) -> Command {
    let mut command = Command::from(app.command("doctor"));
    command.args(["--json", "--listen", address]);
    command
}

fn configured(folder: &Path, words: &str, toml: &str) -> Command {
    fs::write(folder.join("p.toml"), toml).unwrap();
    let mut command = portaria(&format!("{words} --config p.toml --listen {ANY_PORT}"));
    command.current_dir(folder).env("HF_HOME", "models");
    command
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = walkdir::WalkDir::new(folder).min_depth(1).max_depth(1).sort_by_file_name();
    entries.into_iter().map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned()).collect()
}

#[tokio::test]
async fn a_mistake_in_the_configuration_names_its_place_and_never_its_value() {
    let folder = tempfile::tempdir().unwrap();
    let provider = |line: &str| format!("[[providers]]\nname = 'a'\n{line}");
    for (toml, message) in [
        ("[rag]\ntop_k = 'hunter2'", "p.toml, line 2: rag.top_k: expected a whole number"),
        ("[rag]\ntopk = 'hunter2'", "p.toml, line 2: rag.topk: unknown field `topk`, expected one of `top_k`"),
        ("rag.top_k = 0", "p.toml: rag.top_k: expected a whole number from 1 to 100"),
        ("database.durability = 'hunter2'", "database.durability: expected `crash` or `power_loss`"),
        ("server.listen = 'hunter2'", "server.listen: expected an IP address and a port"),
        ("\n\nkey = hunter2", "p.toml, line 3: this is not TOML"),
        ("sign_in.sign_up_plan = 'free'", "p.toml: sign_in.sign_up_plan: expected sign_in.mail"),
        ("server.tls = { certificate = 'a.pem', key = 'b.pem' }", "p.toml: server.tls: cannot read the certificate"),
        ("prices.mine = 3", "p.toml: a price in [prices] is wrong: mine"),
        (&provider("kind = 'hunter2'"), "providers[0].kind: expected one of `openai`"),
        (&provider("api_key = 'hunter2'"), "providers[0]: unknown field `api_key`"),
        (&provider("api_key_env = 'hunter2'"), "p.toml: providers[0].api_key_env: expected the name of a variable"),
        (&provider("api_key_env = 'A_KEY'"), "A_KEY is not set"),
    ] {
        let ran = Ran::of(&mut configured(folder.path(), "serve", toml)).await;
        ran.failed(2, message);
        assert!(!ran.stderr.contains(SECRET), "{}", ran.stderr);
    }
    for variable in ["PORTARIA_DATABASE_URL", "PORTARIA_BLOB_URL", "PORTARIA_QDRANT_URL", "ANTHROPIC_BASE_URL"] {
        let ran = Ran::of(configured(folder.path(), "serve", "").env(variable, SECRET)).await;
        ran.failed(2, variable);
        assert!(!ran.stderr.contains(SECRET), "{}", ran.stderr);
    }
    assert_eq!(names_in(folder.path()), ["p.toml"]);

    Ran::of(&mut configured(folder.path(), "serve", &provider(""))).await.failed(2, "p.toml: provider a is wrong");
    let examined = Ran::of(&mut configured(folder.path(), "doctor --json", "rag.top_k = 0")).await;
    examined.failed(2, "rag.top_k");
    examined.finding("configuration", "failed");
}

#[tokio::test]
async fn doctor_passes_a_sound_installation_while_it_runs_and_after() {
    let mut app = TestApp::start().await;

    let running = Ran::of(&mut doctor_of(&app, app.url.trim_start_matches("http://"))).await;
    app.stop();
    let before = names_in(&app.data_dir());
    let stopped = Ran::of(&mut doctor_of(&app, ANY_PORT)).await;

    for ran in [running, stopped] {
        assert!(ran.text().contains("opens the database") && !ran.text().contains(Provider::MANAGED_KEY));
        for check in ["configuration", "data folder", "database", "master key", "listen address", "packs", "providers"]
        {
            ran.finding(check, "ok");
        }
    }
    assert_eq!(names_in(&app.data_dir()), before);
}

#[tokio::test]
async fn doctor_finds_a_wrong_or_lost_master_key_and_a_later_schema() {
    let mut app = TestApp::start().await;
    app.stop();
    let key_file = app.data_dir().join("master.key");

    let wrong = Ran::of(doctor_of(&app, ANY_PORT).env("PORTARIA_MASTER_KEY", "ab".repeat(32))).await;
    fs::set_permissions(&key_file, fs::Permissions::from_mode(0o644)).unwrap();
    let readable = Ran::of(&mut doctor_of(&app, ANY_PORT)).await;
    fs::remove_file(&key_file).unwrap();
    app.database.run("UPDATE _sqlx_migrations SET version = 9999 WHERE version = 1").await.unwrap();
    let broken = Ran::of(&mut doctor_of(&app, ANY_PORT)).await;

    wrong.failed(1, "failed: master key");
    assert!(!wrong.stdout.contains("abab"), "{}", wrong.stdout);
    assert_eq!(readable.finding("master key", "warning")["mend"], "chmod 600 data/master.key");
    broken.failed(1, "failed: database, master key");
    assert!(broken.finding("database", "failed")["detail"].to_string().contains("newer"));
    assert!(!key_file.exists());
}

#[tokio::test]
async fn doctor_makes_nothing_before_the_first_start() {
    let folder = tempfile::tempdir().unwrap();

    let ran = Ran::of(configured(folder.path(), "doctor", "").env("PATH", folder.path())).await;

    for line in ["ok       configuration   p.toml", "warning  data folder", "warning  local model", "poppler-utils"] {
        assert!(ran.text().contains(line), "{line} is not in {}", ran.stdout);
    }
    assert_eq!(names_in(folder.path()), ["p.toml"]);
}

#[tokio::test]
async fn doctor_reports_every_broken_dependency_at_once_and_no_secret() {
    let (folder, (_held, closed)) = (tempfile::tempdir().unwrap(), closed_port());
    let silent = TcpListener::bind(ANY_PORT).await.unwrap();
    let silent = silent.local_addr().unwrap();
    let toml = "server.tls = { certificate = 'a.pem', key = 'b.pem' }
        packs.folder = 'packs'
        aliases.fast.deployments = []
        sign_in.mail = { host = 'localhost', from = 'portaria@farol.example' }";
    fs::write(folder.path().join("p.toml"), toml).unwrap();
    let mut doctor = portaria(&format!("doctor --json --config p.toml --listen {silent}"));
    doctor.current_dir(&folder).envs([
        ("PORTARIA_DATABASE_URL", format!("postgres://portaria:{SECRET}@{silent}/portaria")),
        ("PORTARIA_REDIS_URL", format!("redis://:{SECRET}@{closed}")),
        ("PORTARIA_QDRANT_URL", format!("http://{closed}")),
        ("QDRANT_API_KEY", SECRET.into()),
        ("PORTARIA_BLOB_URL", "s3://bucket/files".into()),
        ("AWS_ENDPOINT_URL", format!("http://{closed}")),
        ("AWS_ACCESS_KEY_ID", "portaria".into()),
        ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
    ]);

    let ran = Ran::of(&mut doctor).await;

    ran.failed(1, "database, file store, qdrant, listen address, tls, mail, packs, providers");
    assert_eq!(ran.finding("database", "failed")["detail"], "no answer in 5 s");
    ran.finding("redis", "warning");
    assert!(!(ran.stdout.contains(SECRET) || ran.stderr.contains(SECRET)), "{}{}", ran.stdout, ran.stderr);
}
