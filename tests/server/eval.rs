use std::process::{Command, Output};

use crate::support::*;

fn eval(folder: &std::path::Path, args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_portaria")).current_dir(folder).arg("eval").args(args).output().unwrap()
}

#[test]
fn the_built_in_pii_suite_keeps_its_baseline() {
    let output = eval(&repository_file("evals/pii"), &["pii", "--errors", "--baseline", "baseline.json"]);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}

#[test]
fn a_pii_suite_is_scored_and_fails_below_its_baseline() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: String| std::fs::write(folder.path().join(name), content).unwrap();
    let span = |start, end, label| json!({"start": start, "end": end, "label": label});
    let case = json!({"text": "é a@b.co, c@d.co, xyzzy, plugh", "spans": [span(2, 8, "EMAIL_ADDRESS"), span(18, 23, "PERSON"), span(25, 30, "GPE")]});
    write("cases.jsonl", format!("\u{FEFF}{case}\r\n\r\n"));
    write("baseline.json", json!({"precision": 0.5, "recall_names": 0.1}).to_string());
    write("broken.jsonl", format!("{case}\n{}", json!({"text": "", "spans": [span(0, 1, "PERSON")]})));

    let output = eval(folder.path(), &["pii", "cases.jsonl", "--json", "scores.json", "--baseline", "baseline.json"]);

    let scores: Value = serde_json::from_slice(&std::fs::read(folder.path().join("scores.json")).unwrap()).unwrap();
    assert_eq!(scores, json!({"precision": 0.5, "recall_identifiers": 1.0, "recall_names": 0.0}));
    assert_eq!(
        (output.status.code(), output.stderr.as_slice()),
        (Some(1), b"error: below the baseline: recall_names\n".as_slice())
    );
    assert!(String::from_utf8_lossy(&eval(folder.path(), &["pii", "broken.jsonl"]).stderr).contains("line 2"));
}
