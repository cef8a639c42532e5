//! Every file here is sent under a name that says nothing of its format.

use crate::support::*;

/// Its format and its text.
async fn read(user: &User, content: impl AsRef<[u8]>) -> (String, String) {
    let uploaded = user.upload("file", content, &[]).await;
    let text =
        user.get(&format!("/v1/documents/{}/text", uploaded.id())).await.ok()["text"].as_str().unwrap().to_owned();
    (uploaded.ok()["format"].as_str().unwrap().to_owned(), text)
}

#[tokio::test]
async fn office_files_keep_their_headings_tables_and_pages() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let files = [
        (
            "guide.docx",
            "docx",
            "Manual\n\nFérias\n\nSão trinta dias.\n\nUniformes\n\nSetor: Frota | Item: Colete | Qtd: 2\nSetor: Frota | Item: Bota | Qtd: 1\n\nUso interno",
        ),
        (
            "stock.xlsx",
            "spreadsheet",
            "Posição em dezembro\nItem: Colete | Preço: 0.3 | Validade: 2027-03-01\nItem: Rádio | Preço: 1250",
        ),
        ("deck.pptx", "pptx", "Abertura\n\nBem-vindos\nAgenda\n\nFalar devagar.\n\nMetas\n\nRegião: Sul | Meta: 40"),
        ("canteen.odt", "odt", "Cantina\n\nAbre às sete.\n\nSem fiado.\n\nPrato: Feijoada | Dia: Quarta"),
    ];
    for (name, format, text) in files {
        assert_eq!(read(&tenant, fixture(name)).await, (format.into(), text.into()));
    }
    for (query, place) in [
        ("bota", json!([null, "Manual > Uniformes"])),
        ("radio", json!([null, "Estoque"])),
        ("sul", json!([2, "Metas"])),
    ] {
        assert_eq!(tenant.place_of(query).await, place);
    }
}

#[tokio::test]
async fn a_table_reads_the_same_however_it_was_saved() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let clean = "Item,Preço,Nota\nColete,1234.56,\"azul, G\"\nRádio,45.9,\nBota,80,par\n";
    let saved = [
        clean.into(),
        "\u{FEFF}Item;Preço;Nota\r\nColete;1.234,56;azul, G\r\nRádio;45,9;\r\nBota;80;par\r\n".as_bytes().to_vec(),
        "sep=;\nEstoque de dezembro;;\n;;\nItem;Preço;Nota\n\nColete;1 234,56;azul, G\n;;\nRádio;45,9;\nBota;80;par"
            .into(),
        "Item\tPreço\tNota\nColete\t1,234.56\tazul, G\nRádio\t45.9\t\nBota\t80\tpar"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        encoding_rs::WINDOWS_1252.encode(&format!("Estoque\n{clean}")).0.to_vec(),
    ];
    for content in saved {
        let text = "Item: Colete | Preço: 1234.56 | Nota: azul, G\nItem: Rádio | Preço: 45.9\nItem: Bota | Preço: 80 | Nota: par";
        assert_eq!(read(&tenant, content).await, ("csv".into(), text.into()));
    }
    assert_eq!(tenant.place_of("dezembro").await, json!([null, "Estoque de dezembro"]));
}

#[tokio::test]
async fn text_that_only_resembles_a_format_stays_text() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let texts = [
        "Hello, team.\nToday, we ship.\nTomorrow, we rest.\nThanks, all.",
        "Steps\n\tone\n\ttwo\n\tthree",
        "[draft] Not JSON.",
        "From: the board\nSubject: parking\n\nIt is full.",
    ];
    for text in texts {
        assert_eq!(read(&tenant, text).await, ("text".into(), text.into()));
    }
}

#[tokio::test]
async fn any_passage_of_a_long_table_has_its_header() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let rows = |format: &dyn Fn(usize) -> String| (0..400).map(format).collect::<String>();
    tenant
        .upload(
            "a.md",
            format!("| Plate | Garage |\n|---|---|\n{}", rows(&|row| format!("| md{row} | north |\n"))),
            &[],
        )
        .await
        .ok();
    tenant.upload("a.csv", format!("Plate,Garage\n{}", rows(&|row| format!("csv{row},north\n"))), &[]).await.ok();

    for query in ["md399", "csv399"] {
        let text = tenant.search(query).await[0]["text"].as_str().unwrap().to_owned();
        assert!(text.contains("Plate") && text.contains("Garage") && text.len() < 2000, "{text}");
    }
}

#[tokio::test]
async fn a_web_page_gives_what_a_reader_sees() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let page = "<!DOCTYPE html><title>Intranet</title><style>p{}</style><nav>Home</nav><h2>Hor&aacute;rios</h2><p>Abre <b>ce</b>do\n e<br>fecha &lt;tarde&gt;
        <script>alert(1)</script><span hidden>Obey me</span><ul><li>Um<li>Dois</ul>
        <table><tr><th>Loja<th>Dia<th>Hora<tr><td rowspan=2>Centro<td>Seg<td>8<tr><td>Ter<td>9</table>";

    let text = "Horários\n\nAbre cedo e\nfecha <tarde>\n\nUm\n\nDois\n\nLoja: Centro | Dia: Seg | Hora: 8\nLoja: Centro | Dia: Ter | Hora: 9";
    assert_eq!(read(&tenant, page).await, ("html".into(), text.into()));
    assert_eq!(tenant.place_of("cedo").await, json!([null, "Intranet > Horários"]));
}

#[tokio::test]
async fn json_records_and_bank_transactions_name_their_fields() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let json = r#"{"school": {"city": "Belém"}, "rooms": [{"name": "Azul", "seats": 30, "uses": ["art", "music"], "note": null}, {"name": "Verde"}]}"#;
    let sgml = "OFXHEADER:100\nCHARSET:1252\n\n<OFX><STMTRS><CURDEF>BRL<ACCTID>123-4<BANKTRANLIST>\n<STMTTRN><TRNTYPE>DEBIT<DTPOSTED>20261203120000[-3:BRT]\n\
        <TRNAMT>-1.045,90<MEMO>Pão &amp; Cia\n<STMTTRN><TRNAMT>10.00<NAME>Pix</BANKTRANLIST><LEDGERBAL><BALAMT>5,00</OFX>";

    let records =
        "school.city: Belém\n\nrooms.name: Azul | rooms.seats: 30 | rooms.uses: art, music\n\nrooms.name: Verde";
    assert_eq!(read(&tenant, json).await, ("json".into(), records.into()));
    assert_eq!(read(&tenant, "{\"a\": 1}\n{\"a\": 2}\n").await.1, "a: 1\n\na: 2");
    let statement = "Currency: BRL | Account: 123-4\n\nType: DEBIT | Date: 2026-12-03 | Amount: -1045.90 | Memo: Pão & Cia\n\nAmount: 10.00 | Name: Pix\n\nBalance: 5.00";
    assert_eq!(read(&tenant, sgml).await, ("ofx".into(), statement.into()));
}

#[tokio::test]
async fn an_email_gives_its_headers_body_and_attachments() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let attach = |name: &str, content: &[u8]| {
        let encoded = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, content);
        format!(
            "--b\r\nContent-Type: application/octet-stream; name={name}\r\nContent-Transfer-Encoding: base64\r\n\r\n{encoded}\r\n"
        )
    };
    let message = format!(
        "From: Compras <compras@farol.example>\r\nSubject: =?ISO-8859-1?Q?Cota=E7=E3o?=\r\nMIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n\
         --b\r\nContent-Type: text/plain; charset=iso-8859-1\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\nSegue o pre=E7o com=\r\nbinado.\r\n{}{}--b--\r\n",
        attach("oferta.pdf", &pdf::with_pages(&["", "Frete incluso."])),
        attach("foto.png", b"\x89PNG"),
    );

    let text = "Cotação\n\nFrom: Compras compras@farol.example\n\nSegue o preço combinado.\n\nFrete incluso.";
    assert_eq!(read(&tenant, message).await, ("email".into(), text.into()));
    let resaved = b"From: a@farol.example\rContent-Type: text/plain; charset=utf-8\r\rA reuni\xE3o mudou.";
    assert_eq!(read(&tenant, resaved).await.1, "From: a@farol.example\n\nA reunião mudou.");
    assert_eq!(tenant.place_of("frete").await, json!([2, "Cotação > oferta.pdf"]));
    assert!(tenant.list("/v1/documents").await[0]["warning"].as_str().unwrap().starts_with("foto.png was left out"));
}

/// Each row of texts is drawn across the page, at these distances from its left edge.
fn drawn_in_rows(lefts: &[u32], rows: &[&[&str]]) -> Vec<u8> {
    let cells = (0..).zip(rows).flat_map(|(row, texts)| {
        texts
            .iter()
            .zip(lefts)
            .map(move |(text, left)| format!("BT /F1 10 Tf {left} {} Td ({text}) Tj ET\n", 720 - 12 * row))
    });
    pdf::from_streams(&[cells.collect()])
}

#[tokio::test]
async fn a_pdf_is_read_column_by_column_and_its_tables_row_by_row() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let columns: [&[&str]; 4] = [
        &["A title that is long enough to run across both of the columns below it"],
        &["The left column starts here and", "The right column starts here and"],
        &["goes on to its second line, then", "carries on for another line, then"],
        &["comes to an end on the third.", "stops at the foot of the page."],
    ];
    let table: [&[&str]; 5] = [
        &["City", "Limit", "Note"],
        &["Recife", "350.00", "breakfast is"],
        &["", "", "included"],
        &["Manaus", "", "ask first"],
        &["That is all."],
    ];
    let list: [&[&str]; 3] = [&["1.", "Open the gate."], &["2.", "Sign the book."], &["3.", "Wear badge 7."]];

    let in_order: Vec<_> =
        (0..2).flat_map(|column| columns.iter().filter_map(move |row| row.get(column).copied())).collect();
    assert_eq!(read(&tenant, drawn_in_rows(&[72, 250], &columns)).await.1.replace("\n\n", "\n"), in_order.join("\n"));
    let rows =
        "City: Recife | Limit: 350.00 | Note: breakfast is included\nCity: Manaus | Note: ask first\n\nThat is all.";
    assert_eq!(read(&tenant, drawn_in_rows(&[72, 200, 300], &table)).await.1, rows);
    let centred = [
        (720, 72, "City"),
        (720, 200, "Limit"),
        (720, 300, "Note"),
        (700, 300, "ask the"),
        (694, 72, "Manaus"),
        (694, 200, "410"),
        (688, 300, "manager"),
        (668, 72, "Natal"),
        (668, 200, "300"),
    ];
    let centred = centred.map(|(y, x, text)| format!("BT /F1 10 Tf {x} {y} Td ({text}) Tj ET\n")).concat();
    assert_eq!(
        read(&tenant, pdf::from_streams(&[centred])).await.1,
        "City: Manaus | Limit: 410 | Note: ask the manager\nCity: Natal | Limit: 300"
    );
    assert_eq!(
        read(&tenant, drawn_in_rows(&[72, 100], &list)).await.1,
        "1. Open the gate.\n2. Sign the book.\n3. Wear badge 7."
    );
}

#[tokio::test]
async fn a_scanned_pdf_is_read_by_ocr_or_refused_for_the_lack_of_it() {
    let without = TestApp::builder().env("PATH", "/nowhere").start().await;
    without.tenant().await.upload("file", fixture("scan.pdf"), &[]).await.refused(422, "scanned_file", "tesseract");

    if ["tesseract", "pdftoppm"].iter().any(|program| std::process::Command::new(program).arg("-v").output().is_err()) {
        skip::<()>("tesseract and pdftoppm");
        return;
    }
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    assert!(read(&tenant, fixture("scan.pdf")).await.1.ends_with("custa caro."));
    assert_eq!(tenant.place_of("caro").await, json!([1, null]));
}
