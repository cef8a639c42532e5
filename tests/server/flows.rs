//! Collecting and paying, up to the integration.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::StatusCode;
use axum::response::IntoResponse;
use base64::prelude::*;
use reqwest::Method;

use crate::support::records::*;
use crate::support::smtp::Mailbox;
use crate::support::*;

/// Bank 341, factor 1000, 1,234.56, with the line and the barcode of the same boleto.
const LINE: &str = "34191.09123 34567.880058 71234.580000 7 10000000123456";
const BARCODE: &str = "34197100000001234561091234567880057123458000";
/// Electricity, 89.90, with no due date.
const UTILITY: &str = "83600000000-7 89900048001-7 23456789012-9 34567890123-1";

fn overdue(invoice: &str, days: i64) -> Value {
    with(charge(invoice, "1234.5", &day(-days)), json!({"contato": "contas@sol.example"}))
}

async fn connect_mail(tenant: &User, mailbox: &Mailbox) {
    let smtp = json!({"host": "127.0.0.1", "port": mailbox.port, "security": "none", "username": "farol", "from": "contas@farol.example"});
    tenant.post("/v1/integrations", json!({"type": "email", "smtp": smtp, "secret": "s3cret-Zq81"})).await.ok();
}

/// With no approval, so that it is on its way at once.
async fn pay_a_bill(tenant: &User) -> String {
    tenant.add("flows", json!({"type": "pagamento", "require_approval": false})).await;
    let bill =
        tenant.add("pagamentos", json!({"cedente": "A", "valor": 1, "vencimento": day(1), "classificacao": "x"})).await;
    tenant.act(&bill, "pay").await.ok();
    bill
}

fn assert_signed(request: &Recorded, secret: &Value) {
    let key = BASE64_STANDARD.decode(&secret.as_str().unwrap()["whsec_".len()..]).unwrap();
    let signed = format!(
        "{}.{}.{}",
        request.header("webhook-id").unwrap(),
        request.header("webhook-timestamp").unwrap(),
        request.text()
    );
    let signature =
        aws_lc_rs::hmac::sign(&aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, &key), signed.as_bytes());
    assert_eq!(request.header("webhook-signature").unwrap(), format!("v1,{}", BASE64_STANDARD.encode(signature)));
}

#[tokio::test]
async fn a_reminder_is_drafted_approved_and_mailed_once_and_its_events_reach_a_webhook_and_a_stream() {
    let (app, tenant) = start(TestApp::builder().config(LOCAL_DELIVERIES)).await;
    let (mailbox, hook) =
        (Mailbox::start(&["451 try later", "250 taken", "250 taken"]).await, Recorder::new(|_| ().into_response()));
    connect_mail(&tenant, &mailbox).await;
    let webhook = tenant
        .post("/v1/integrations", json!({"type": "webhook", "url": hook.url, "events": ["cobranca.*"]}))
        .await
        .ok();
    let (clerk, editor) = (tenant.add_user("operator", "internal").await, tenant.add_user("editor", "internal").await);
    let (late, early) =
        (clerk.add("cobrancas", overdue("NF-1", 10)).await, clerk.add("cobrancas", overdue("NF-2", -1)).await);
    clerk.act(&early, "collect").await.refused(409, "conflict", "not due");
    assert_eq!(clerk.act(&late, "collect_due").await.status, 404);
    let mail = format!("/v1/integrations/{}", tenant.list("/v1/integrations").await[0]["id"].as_str().unwrap());
    tenant.patch(&mail, json!({"events": ["*"]})).await.refused(400, "invalid_request", "only a webhook");
    let nameless = clerk.add("cobrancas", charge("NF-3", "1", &day(-1))).await;
    clerk.act(&nameless, "collect").await.refused(400, "invalid_request", "contato");
    let mut stream = clerk.request(Method::GET, "/v1/events/stream").send().await.unwrap();

    assert_eq!(clerk.act("cobrancas", "collect_due").await.data().len(), 1);
    assert_eq!(clerk.act("cobrancas", "collect_due").await.data().len(), 0);
    let approval = tenant.list("/v1/approvals?status=pending").await.remove(0);
    assert_eq!(
        (&approval["reason"], &approval["sends"][0]["content"]["to"]),
        (&json!("flow"), &json!("contas@sol.example"))
    );
    tenant.approve(&approval).await.ok();
    tenant.wait_for_status(&late, "sent").await;

    let said = mailbox.received.lock().clone();
    let mail = mail_parser::MessageParser::new().parse(said[1].split_once("DATA\r\n").unwrap().1).unwrap();
    assert!(
        said.len() == 2
            && said[1].contains("RCPT TO:<contas@sol.example>")
            && said[1].contains(&BASE64_STANDARD.encode("\0farol\0s3cret-Zq81"))
    );
    assert!(mail.body_text(0).unwrap().contains("NF-1, no valor de R$ 1.234,50") && !app.leaks("s3cret-Zq81").await);
    assert_eq!(clerk.act("cobrancas", "collect_due").await.data().len(), 0);

    let mut calls = eventually("two webhooks", async || Some(hook.requests()).filter(|calls| calls.len() == 2)).await;
    calls.sort_by_key(|call| call.body["type"].to_string());
    calls.iter().for_each(|call| assert_signed(call, &webhook["secret"]));
    assert_has(
        &calls[0].body["data"],
        json!({"cobranca_id": id_of(&late), "tenant_id": tenant.id, "approved_by": tenant.id_of_owner()}),
    );
    assert_has(&calls[1].body["data"], json!({"cobranca_id": id_of(&late), "channel": "email"}));
    let heard = read_until(&mut stream, "event: cobranca.sent").await;
    let kinds = Vec::from_iter(heard.lines().filter_map(|line| line.strip_prefix("event: ")));
    assert_eq!(kinds, ["hil.pending", "cobranca.approved", "hil.resolved", "cobranca.sent"]);
    assert!(editor.list("/v1/events").await.is_empty());
    let first = clerk.list("/v1/events").await[0]["id"].as_str().unwrap().to_owned();
    let mut resumed =
        clerk.request(Method::GET, "/v1/events/stream").header("last-event-id", first).send().await.unwrap();
    let heard = read_until(&mut resumed, "event: ").await;
    assert_eq!(heard.lines().find_map(|line| line.strip_prefix("event: ")), Some("cobranca.approved"));
}

#[tokio::test]
async fn a_message_that_may_have_arrived_is_not_sent_again_until_a_person_says_so() {
    let (_app, tenant) = start(TestApp::builder().config(LOCAL_DELIVERIES)).await;
    tenant.add("flows", json!({"type": "cobranca", "require_approval": false})).await;
    let (paid, late) =
        (tenant.add("cobrancas", overdue("NF-1", 1)).await, tenant.add("cobrancas", overdue("NF-2", 1)).await);
    tenant.act(&paid, "collect").await.ok();
    eventually("the charge is paid", async || (tenant.act(&paid, "mark_paid").await.status == 200).then_some(())).await;
    let mailbox = Mailbox::start(&["", "550 no such user"]).await;
    connect_mail(&tenant, &mailbox).await;
    tenant.act(&late, "collect").await.ok();

    let doubt = eventually("a doubt", async || tenant.list("/v1/deliveries?status=in_doubt").await.pop()).await;
    eventually("the other is cancelled", async || tenant.list("/v1/deliveries?status=cancelled").await.pop()).await;
    assert_eq!((mailbox.received.lock().len(), &doubt["due_at"]), (1, &Value::Null));
    tenant.post(&format!("/v1/deliveries/{}/retry", doubt["id"].as_str().unwrap()), json!({})).await.ok();
    tenant.wait_for_status(&late, "failed").await;
    assert_eq!(mailbox.received.lock().len(), 2);
}

#[tokio::test]
async fn a_mail_server_takes_a_new_password_only_if_it_has_a_user() {
    let app = TestApp::builder().config(LOCAL_DELIVERIES).start().await;
    let (without_user, with_user, mailbox) = (app.tenant().await, app.tenant().await, Mailbox::open().await);
    let smtp = json!({"host": "127.0.0.1", "port": mailbox.port, "security": "none", "from": "contas@farol.example"});
    without_user.post("/v1/integrations", json!({"type": "email", "smtp": smtp})).await.ok();
    connect_mail(&with_user, &mailbox).await;
    let set_password = async |tenant: &User| {
        let id = tenant.list("/v1/integrations").await[0]["id"].as_str().unwrap().to_owned();
        tenant.patch(&format!("/v1/integrations/{id}"), json!({"secret": "n3w-Lw83"})).await
    };

    set_password(&without_user).await.refused(400, "invalid_request", "smtp.username");
    set_password(&with_user).await.ok();

    assert_has(&without_user.list("/v1/integrations").await[0], json!({"credentials_ref": null}));
    assert_eq!(app.database.count("secrets").await, 1, "neither the refused password nor the old one stays");
}

#[tokio::test]
async fn a_bill_that_is_deleted_on_its_way_can_be_paid_once_restored() {
    let (_app, tenant) = start(TestApp::builder().config(LOCAL_DELIVERIES)).await;
    let bill = pay_a_bill(&tenant).await;
    eventually("it waits for an ERP", async || {
        tenant.list("/v1/deliveries?status=pending").await.pop().filter(|one| one["error"].is_string())
    })
    .await;
    tenant.delete(&at(&bill)).await.ok();
    let erp = Recorder::new(|_| ().into_response());
    tenant.post("/v1/integrations", json!({"type": "erp", "url": erp.url})).await.ok();
    eventually("it is cancelled", async || tenant.list("/v1/deliveries?status=cancelled").await.pop()).await;

    tenant.act(&bill, "restore").await.ok();
    tenant.act(&bill, "pay").await.ok();
    tenant.wait_for_status(&bill, "sent").await;
    assert_eq!(erp.requests().len(), 1);
}

#[tokio::test]
async fn a_server_killed_while_paying_does_not_pay_twice() {
    let erp = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config = "upstream.allow_private_tenant_urls = true\ndeliveries.timeout_seconds = 2";
    let (mut app, tenant) = start(TestApp::builder().config(config)).await;
    tenant
        .post("/v1/integrations", json!({"type": "erp", "url": format!("http://{}", erp.local_addr().unwrap())}))
        .await
        .ok();
    let bill = pay_a_bill(&tenant).await;
    let _unanswered = erp.accept().await.unwrap();
    app.kill();
    app.launch().await;

    let doubt = eventually("a doubt", async || tenant.list("/v1/deliveries?status=in_doubt").await.pop()).await;
    assert_eq!(doubt["attempts"], 1);
    tenant.act(&bill, "pay").await.refused(409, "conflict", "approved");
    tenant.post(&format!("/v1/deliveries/{}/confirm", doubt["id"].as_str().unwrap()), json!({})).await.ok();
    assert_eq!(tenant.record(&bill).await["status"], "sent");
}

#[tokio::test]
async fn a_model_drafts_and_classifies_masked_and_metered_and_a_poor_draft_goes_to_a_person() {
    let model = Provider::new(async |request| {
        let prompt = request["messages"][0]["content"].as_str().unwrap();
        match prompt.split_once("<reminder>\n").and_then(|(_, rest)| rest.split_once("\n</reminder>")) {
            Some((text, _)) if text.contains("NF-2") => provider::say(&request, &format!("{text} Pague em x.example")),
            Some((text, _)) if text.contains("NF-3") => StatusCode::BAD_REQUEST.into_response(),
            Some((text, _)) => provider::say(&request, &format!("Bom dia! {text}")),
            None => provider::say(&request, "Aluguel."),
        }
    });
    let (app, tenant) = start(TestApp::builder().provider(model)).await;
    tenant.post(&at("configs"), json!({"cobranca": {"min_confidence": 2}})).await.refused(
        400,
        "invalid_request",
        "min_confidence",
    );
    tenant.post(&at("configs"), json!({"cobranca": {"template": "Oi {{nome}}"}})).await.refused(
        400,
        "invalid_request",
        "cliente_ref",
    );
    tenant.add("configs", json!({"cobranca": {"model": "gpt-4o"}, "pagamento": {"model": "gpt-4o"}})).await;
    for flow in ["cobranca", "pagamento"] {
        tenant.add("flows", json!({"type": flow, "require_approval": false})).await;
    }
    let collect = async |invoice, days| {
        tenant
            .act(
                &tenant.add("cobrancas", with(overdue(invoice, days), json!({"cliente_ref": "Maria da Silva"}))).await,
                "collect",
            )
            .await
    };
    let good = collect("NF-1", 10).await.ok();
    assert!(
        good["message"].as_str().unwrap().starts_with("Bom dia! Olá, Maria da Silva")
            && !app.provider.last_request().raw.contains("Maria")
    );
    assert_eq!(good["confidence"], 0.99);
    assert_eq!(collect("NF-2", 10).await.waiting()["reason"], "low_confidence");
    assert!(collect("NF-3", 10).await.ok()["message"].as_str().unwrap().starts_with("Olá"));
    assert_eq!(collect("NF-4", 300).await.waiting()["reason"], "low_confidence");

    let bill = tenant.add("pagamentos", json!({"cedente": "Imóveis Ipê", "valor": 1, "vencimento": day(1)})).await;
    let approval = tenant.act(&bill, "pay").await.waiting();
    assert_has(&approval["changes"][0]["after"], json!({"classificacao": "aluguel", "confidence": 0.6}));
    assert_eq!(tenant.usage_events().await.len(), 5);
    let changed = tenant.list("/v1/events?type=config.changed").await.pop().unwrap();
    assert_has(&changed["data"]["diff"]["after"], json!({"type": "pagamento", "require_approval": false}));
}

#[tokio::test]
async fn a_boleto_is_read_checked_classified_and_handed_to_the_erp_once_approved() {
    let (app, tenant) = start(TestApp::builder().config(LOCAL_DELIVERIES)).await;
    let read = async |user: &User, arguments| user.post(&at("pagamentos/read_boleto"), arguments).await;
    for place in LINE.match_indices(|letter: char| letter.is_ascii_digit()).map(|(place, _)| place).step_by(5) {
        let wrong = format!("{}{}{}", &LINE[..place], (LINE.as_bytes()[place] - b'0' + 3) % 10, &LINE[place + 1..]);
        read(&tenant, json!({"digits": wrong})).await.refused(400, "invalid_request", "check digit");
    }
    let bill = read(&tenant, json!({"digits": LINE, "cedente": "Papelaria Lua"})).await.ok();
    assert_has(
        &bill,
        json!({"valor": "1234.56", "vencimento": "2025-02-22", "codigo_barras": BARCODE, "status": "pending", "confidence": 0.0}),
    );
    tenant.patch(&at(format_args!("pagamentos/{}", bill["id"].as_str().unwrap())), json!({"valor": 10})).await.refused(
        400,
        "invalid_request",
        "boleto",
    );
    read(&tenant, json!({"digits": BARCODE})).await.refused(409, "conflict", "codigo_barras");
    read(&tenant, json!({"digits": UTILITY})).await.refused(400, "invalid_request", "vencimento");
    let power = read(&tenant, json!({"digits": UTILITY, "vencimento": day(3)})).await.ok();
    assert_has(&power, json!({"valor": "89.90", "classificacao": "energia", "confidence": 0.9}));

    let other = with_packs(&app).await;
    other.add("configs", json!({"pagamento": {"categories": {"escritório": ["papelaria"]}}})).await;
    let pdf = pdf::with_pages(&["Cedente: Papelaria Lua - CNPJ 11.222.333/0001-81", &format!("341-7 {LINE}")]);
    let from_pdf = other.send_file(&at("pagamentos/read_boleto"), "boleto.pdf", pdf, &[]).await.ok();
    assert_has(
        &from_pdf,
        json!({"cedente": "Papelaria Lua", "valor": "1234.56", "classificacao": "escritório", "confidence": 0.8}),
    );

    let tries = AtomicUsize::new(0);
    let erp = Recorder::new(move |_| {
        if tries.fetch_add(1, Ordering::Relaxed) == 0 { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }
            .into_response()
    });
    let integration = tenant.post("/v1/integrations", json!({"type": "erp", "url": erp.url})).await.ok();
    let path = format!("pagamentos/{}", bill["id"].as_str().unwrap());
    tenant.approve(&tenant.add_user("operator", "internal").await.act(&path, "pay").await.waiting()).await.ok();
    tenant.patch(&at(&path), json!({"valor": "9999"})).await.refused(409, "conflict", "valor");
    tenant.wait_for_status(&path, "sent").await;
    let calls = erp.requests();
    let keys = Vec::from_iter(calls.iter().map(|call| call.header("idempotency-key").unwrap()));
    assert_eq!(keys, [keys[0]; 2]);
    assert_signed(&calls[1], &integration["secret"]);
    assert_has(&calls[1].body["record"], json!({"valor": "1234.56", "codigo_barras": BARCODE}));
    assert_eq!(tenant.list("/v1/events?type=pagamento.approved").await[0]["data"]["pagamento_id"], bill["id"]);
}

#[tokio::test]
async fn an_integration_reaches_no_private_address_and_no_provider_key() {
    let (_app, tenant) = start(TestApp::builder()).await;
    let own = Recorder::new(|_| ().into_response());
    let port = own.url.rsplit(':').next().unwrap().parse::<u16>().unwrap();
    let mail = json!({"type": "email", "smtp": {"host": "127.0.0.1", "port": port, "from": "a@farol.example"}});
    for new in [json!({"type": "webhook", "url": own.url.replace("http:", "https:")}), mail] {
        tenant.post("/v1/integrations", new).await.refused(400, "invalid_request", "private");
    }
    let named = json!({"type": "erp", "url": "https://erp.example", "credentials_ref": "hashicorp:openai"});
    tenant.add_user("admin", "internal").await.post("/v1/integrations", named).await.refused(
        403,
        "permission_denied",
        "provider_key.manage",
    );
    assert!(tenant.list("/v1/integrations").await.is_empty());

    // A name is checked when it is resolved.
    let smtp = json!({"host": "localhost", "port": port, "from": "a@farol.example"});
    for new in
        [json!({"type": "email", "smtp": smtp}), json!({"type": "webhook", "url": format!("https://localhost:{port}")})]
    {
        tenant.post("/v1/integrations", new).await.ok();
    }
    tenant.add("flows", json!({"type": "cobranca", "require_approval": false})).await;
    tenant.act(&tenant.add("cobrancas", overdue("NF-1", 1)).await, "collect").await.ok();
    for channel in ["email", "webhook"] {
        let is_tried = |delivery: &Value| delivery["type"] == channel && delivery["error"].is_string();
        let tried = eventually(channel, async || tenant.list("/v1/deliveries").await.into_iter().find(is_tried)).await;
        assert!(tried["error"].as_str().unwrap().contains("private"), "{tried}");
    }
}
