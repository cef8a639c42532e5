use std::process::{Command, Output};

use crate::support::*;

fn eval(folder: &std::path::Path, args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_portaria"))
        .current_dir(folder)
        .env("PORTARIA_ROOT_KEY", ROOT_KEY)
        .arg("eval")
        .args(args)
        .output()
        .unwrap()
}

#[test]
fn the_built_in_pii_suite_keeps_its_baseline() {
    let output = eval(&repository_file("evals/pii"), &["pii", "--errors", "--baseline", "baseline.json"]);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}

#[test]
fn the_micro_benchmarks_report_each_step() {
    let folder = tempfile::tempdir().unwrap();

    let output = eval(folder.path(), &["step-speed", "--json", "speeds.json"]);

    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let speeds: Value = serde_json::from_slice(&std::fs::read(folder.path().join("speeds.json")).unwrap()).unwrap();
    let steps = Vec::from_iter(speeds.as_object().unwrap().keys());
    assert_eq!(steps, ["parse", "mask", "split_stream", "restore_stream", "redact", "encrypt", "count_tokens"]);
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

#[test]
fn a_run_that_fails_still_writes_a_page_of_charts_and_escaped_cases() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: Value| std::fs::write(folder.path().join(name), content.to_string()).unwrap();
    write(
        "cases.jsonl",
        json!({"text": "<script>xyzzy</script>", "spans": [{"start": 8, "end": 13, "label": "PERSON"}]}),
    );
    write("baseline.json", json!({"recall_names": 0.25, "<img>": 1}));

    let output = eval(folder.path(), &["pii", "cases.jsonl", "--baseline", "baseline.json", "--html", "report.html"]);

    assert_eq!(output.status.code(), Some(1));
    let page = std::fs::read_to_string(folder.path().join("report.html")).unwrap();
    let case = "&lt;script&gt;«xyzzy»&lt;/script&gt;";
    for present in ["Evaluation: pii", "below the baseline: ", "<svg", "x1=\"25.0%\"", "-0.250", "&lt;img&gt;", case] {
        assert!(page.contains(present), "{present} is not in {page}");
    }
    for absent in ["<script", "<img", "<link", "://"] {
        assert!(!page.contains(absent), "{absent} is in {page}");
    }
}

fn scores(folder: &std::path::Path, args: &[&str]) -> Value {
    let output = eval(folder, &[args, &["--errors", "--json", "scores.json"]].concat());
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    serde_json::from_slice(&std::fs::read(folder.join("scores.json")).unwrap()).unwrap()
}

#[tokio::test]
async fn a_beir_folder_is_scored_on_a_running_server_which_is_left_clean() {
    let (app, folder) = (TestApp::start().await, tempfile::tempdir().unwrap());
    std::fs::create_dir(folder.path().join("qrels")).unwrap();
    let write = |name: &str, lines: &[Value]| {
        std::fs::write(folder.path().join(name), lines.iter().map(|line| format!("{line}\r\n")).collect::<String>())
            .unwrap();
    };
    write(
        "corpus.jsonl",
        &[
            json!({"_id": 1, "text": "gate gate"}),
            json!({"_id": "2", "title": "Hours", "text": "The gate opens at seven."}),
        ],
    );
    write(
        "queries.jsonl",
        &[
            json!({"_id": "a", "text": "gate"}),
            json!({"_id": "b", "text": "canteen"}),
            json!({"_id": "c", "text": "unjudged"}),
        ],
    );
    let case = |question, fact: Value| json!({"question": question, "fact": fact});
    write(
        "answers.jsonl",
        &[case("opens", json!("at SEVEN")), case("opens", json!("at eight")), case("canteen", Value::Null)],
    );
    std::fs::write(
        folder.path().join("qrels/test.tsv"),
        "\u{FEFF}query-id\tcorpus-id\tscore\na\t2\t1\na\t1\t0\nb\t1\t1\n",
    )
    .unwrap();

    let ranking = scores(folder.path(), &["retrieval", ".", "--url", &app.url]);
    let answers = scores(folder.path(), &["answers", ".", "--url", &app.url]);

    assert_eq!(
        ranking,
        json!({"ndcg_at_10": 0.5 / 3_f64.log2(), "recall_at_5": 0.5, "recall_at_10": 0.5, "mrr_at_10": 0.25})
    );
    assert_eq!(answers, json!({"cites_the_fact": 0.5, "citation_precision": 0.5, "abstains": 1.0}));
    assert_eq!(app.database.count("documents").await, 0);
}

#[test]
fn the_built_in_suites_keep_their_baselines_by_keywords_and_nothing_leaks() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("keywords.toml"), "embeddings.enabled = false").unwrap();
    for suite in ["retrieval", "answers"] {
        let baseline = repository_file(&format!("evals/knowledge/{suite}.keywords.json"));
        scores(folder.path(), &[suite, "--config", "keywords.toml", "--baseline", baseline.to_str().unwrap()]);
    }
    let leaks = scores(folder.path(), &["leaks", "--config", "keywords.toml"]);
    assert_eq!(leaks, json!({"hidden_above_level": 1.0, "hidden_from_other_tenant": 1.0, "shown_within_level": 1.0}));
}
