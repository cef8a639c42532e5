//! The official SDKs, run from tests/clients/.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::provider::{content, event_stream, say};
use crate::support::*;

#[track_caller]
fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

/// An interpreter with the pinned packages, installed under target/ the first time. `None` if this machine cannot make one.
fn python() -> Option<PathBuf> {
    let (environment, requirements) =
        (Path::new(env!("CARGO_TARGET_TMPDIR")).join("python"), repository_file("tests/clients/requirements.txt"));
    let (python, installed) = (environment.join("bin/python"), environment.join("requirements.txt"));
    if std::fs::read(&installed).ok() != std::fs::read(&requirements).ok() {
        Command::new("python3")
            .args(["-m", "venv", "--clear"])
            .arg(&environment)
            .output()
            .ok()
            .filter(|output| output.status.success())?;
        succeed(Command::new(&python).args(["-m", "pip", "install", "--quiet", "--requirement"]).arg(&requirements));
        std::fs::copy(requirements, installed).unwrap();
    }
    Some(python)
}

#[tokio::test]
async fn the_openai_python_package_streams_a_cited_answer_from_a_pdf() {
    let Some(python) = python() else {
        assert!(std::env::var_os("CI").is_none(), "CI must have python3 with venv");
        return println!("skipped: this test needs python3 with venv");
    };
    // Answers with the passage that it was given, as a model would.
    let provider = Provider::new(async |request| {
        let prompt = request["messages"].as_array().unwrap().last().unwrap()["content"].as_str().unwrap();
        match prompt.split_once("\">\n").and_then(|(_, rest)| rest.split_once("\n</passage>")) {
            Some((passage, _)) => say(&request, &format!("{passage} [1]")),
            None => event_stream(futures_util::stream::iter([content("cut short")])),
        }
    });
    let app = TestApp::builder().provider(provider).docs(&repository_file("samples")).start().await;
    let mut script = Command::new(python);
    script
        .arg(repository_file("tests/clients/openai_sdk.py"))
        .args([format!("{}/v1", app.url), app.printed_key("API key").unwrap()])
        .env("no_proxy", "*");

    tokio::task::spawn_blocking(move || succeed(&mut script)).await.unwrap();

    let sent: String = app.provider.requests().into_iter().map(|seen| seen.raw).collect();
    assert!(
        sent.contains("fleet coordinator")
            && sent.contains("[CPF_2]")
            && !sent.contains("111.444")
            && !sent.contains("529.982"),
        "{sent}"
    );
}
