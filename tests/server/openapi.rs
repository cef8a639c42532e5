//! `/openapi.json` against what the server really takes and gives.

use reqwest::Method;

use crate::support::records::LOCAL_DELIVERIES;
use crate::support::*;

#[tokio::test]
async fn after_a_days_use_every_reply_fits_its_schema() {
    let app = TestApp::builder().config(LOCAL_DELIVERIES).start().await;
    let day = day::live(&app).await;
    let document = app.stranger().get("/openapi.json").await.ok();
    let boleto = &document["paths"]["/v1/entities/pagamentos/read_boleto"]["post"]["requestBody"];
    let valor = &boleto["content"]["application/json"]["schema"]["properties"]["valor"];
    assert!(valor["anyOf"].as_array().unwrap().contains(&json!({"type": "number"})), "{valor}");

    let of_packs =
        document["paths"].as_object().unwrap().iter().filter(|(path, item)| {
            path.starts_with("/v1/entities/") && !path.contains('{') && item.get("get").is_some()
        });
    let own = day::routes(&app).await.into_iter().filter(|(method, _)| method == Method::GET);
    let paths: Value = own
        .map(|(_, path)| path)
        .chain(of_packs.map(|(path, _)| path.clone()))
        .filter(|path| !path.contains("-tenants/") && !path.contains("plans/"))
        .map(|path| (path.clone(), day.fill(&path, None)))
        .collect();
    let arguments = [&app.url, &day.tenant.key, ROOT_KEY, &paths.to_string()];
    let Some(checked) = sdk::run("openapi_replies.py", &arguments).await else { return };
    assert!(checked.trim().parse::<u32>().unwrap() > 100, "{checked}");

    let upload = &document["paths"]["/v1/documents"]["post"];
    assert_eq!(upload["x-permissions"], json!(["document.write", "rag.ingest"]));
    assert_eq!(document["paths"]["/auth/login"]["post"]["security"], json!([]));
}

#[tokio::test]
async fn a_list_is_not_taken_for_an_object() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let path = format!("/v1/documents/{}", tenant.note("restricted", "The rota.").await);
    tenant.patch(&path, json!(["public", null])).await.refused(400, "invalid_request", "not a list");
}

#[tokio::test]
#[ignore = "takes minutes; .ci/run includes it"]
async fn schemathesis_finds_no_fault() {
    let app = TestApp::start().await;
    let (plain, idle, expendable) = (app.tenant().await, app.tenant().await, app.tenant().await);
    let mut demo = std::process::Command::new(env!("CARGO_BIN_EXE_portaria"));
    assert!(demo.args(["demo", "--url", &app.url]).env("PORTARIA_KEY", &plain.key).output().unwrap().status.success());
    let arguments = [&app.url, ROOT_KEY, &plain.key, &idle.key, &expendable.key];
    let Some(report) = sdk::run("openapi_fuzz.py", &arguments).await else { return };
    assert_eq!(report.matches("Tested: ").count(), 4, "{report}");
    println!("{report}");
}
