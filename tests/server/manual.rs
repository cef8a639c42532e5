//! The examples in README.md and docs/, run by tests/clients/manual.py.

use std::process::Command;

use crate::support::*;

#[tokio::test]
async fn the_examples_in_the_manual_work_as_they_are_written() {
    let is_missing = |program: &&str| Command::new(program).arg("--version").output().is_err();
    let packages = match ["curl", "jq", "openssl"].into_iter().find(is_missing) {
        Some(program) => skip(program),
        None => sdk::NODE_PACKAGES.as_ref().or_else(|| skip("Node")),
    };
    let Some(packages) = packages else { return };

    // One example needs embeddings on. The stand-in makes them faster than the local model.
    let builder = TestApp::builder().embeddings().config("embeddings.model = 'text-embedding-3-small'");
    let app = builder.env("HF_HUB_OFFLINE", "1").docs(&repository_file("samples")).start().await;
    let key = app.printed_key("API key").unwrap();
    let args = [env!("CARGO_BIN_EXE_portaria"), packages.to_str().unwrap(), &app.url, &key, ROOT_KEY];
    let Some(report) = sdk::run("manual.py", &args).await else { return };
    println!("{report}");

    let sent: String = app.provider.requests().into_iter().map(|seen| seen.raw).collect();
    assert!(sent.contains("What is the hotel limit") && sent.contains("</passage>"), "{sent}");
}
