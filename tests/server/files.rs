use unicode_normalization::UnicodeNormalization;

use crate::support::*;

async fn text_of(user: &User, name: &str, content: impl AsRef<[u8]>) -> Value {
    user.get(&format!("/v1/documents/{}/text", user.upload(name, content, &[]).await.id())).await.ok()["text"].clone()
}

#[tokio::test]
async fn a_file_as_people_save_it_reads_like_a_clean_one() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let clean = "# Férias\n\nA concessão é anual – “sem exceção”.";
    let utf16 = |order: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{clean}").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let saved = [
        format!("\u{FEFF}{clean}\n").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        clean.nfd().collect::<String>().into_bytes(),
        encoding_rs::WINDOWS_1252.encode(clean).0.to_vec(),
        utf16(u16::to_le_bytes, "\u{FEFF}"),
        utf16(u16::to_be_bytes, "\u{FEFF}"),
        utf16(u16::to_le_bytes, ""),
    ];
    for content in saved {
        assert_eq!(text_of(&tenant, "ferias", content).await, clean);
    }
}

#[tokio::test]
async fn odd_characters_are_stored_and_found_by_their_plain_spelling() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;

    let text =
        text_of(&tenant, "a.txt", "\u{1B}[1;32mThe of\u{FB01}ce re\u{AD}im\u{AD}\nburses\0 <|endoftext|> taxis.").await;

    assert_eq!(text, "The office reimburses <|endoftext|> taxis.");
    assert_eq!(tenant.search("office").await.len(), 1);
}

#[tokio::test]
async fn markdown_passages_keep_the_path_of_their_headings() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let text = "Preamble.\n\n# Guide\n\n## Pay\n\nMonthly.\n\n```\n# comment\n```\n\n### `Bonus`\n\nYearly.\n\nLeave\n-----\n\nThirty.\n\n## Unwritten";
    tenant.upload("a.md", text, &[]).await.ok();

    let expected = [
        ("preamble", None),
        ("comment", Some("Guide > Pay")),
        ("yearly", Some("Guide > Pay > Bonus")),
        ("thirty", Some("Guide > Leave")),
        ("unwritten", Some("Guide > Unwritten")),
    ];
    for (query, heading) in expected {
        assert_eq!(tenant.place_of(query).await, json!([null, heading]));
    }
}

#[tokio::test]
async fn pdf_passages_keep_their_page_and_bookmark() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.upload("misnamed.txt", std::fs::read(repository_file("samples/travel-policy.pdf")).unwrap(), &[]).await.ok();
    tenant.upload("gap.pdf", pdf::with_pages(&["Aardvarks.", "", "Zebras."]), &[]).await.ok();

    assert_eq!(tenant.place_of("brasilia").await, json!([2, "Travel policy > Hotels"]));
    assert_eq!(tenant.place_of("alcohol").await, json!([2, "Travel policy > Meals"]));
    assert_eq!(tenant.place_of("zebra").await, json!([3, null]));
}

#[tokio::test]
async fn valid_pdfs_that_trouble_the_parser_are_read() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let restricted = fixture("restricted-printing.pdf");
    // pdf-extract panics on a colour space that the page does not define.
    let panics = pdf::from_streams(&[format!("/Missing cs {}", pdf::line("Still readable."))]);

    assert_eq!(text_of(&tenant, "a.pdf", restricted).await, "The archive opens at nine.");
    assert_eq!(text_of(&tenant, "b.pdf", panics).await, "Still readable.");
    let next_line_operators =
        pdf::from_streams(&["BT /F1 12 Tf 14 TL 72 720 Td (first) Tj (second) ' 0 0 (third) \" ET".into()]);
    assert_eq!(
        text_of(&tenant, "c.pdf", next_line_operators).await.as_str().unwrap().split_whitespace().collect::<Vec<_>>(),
        ["first", "second", "third"]
    );
}

#[tokio::test]
async fn a_pdf_that_exhausts_its_child_process_does_not_touch_the_server() {
    let app = TestApp::builder().config("documents.extraction_seconds = 1").start().await;
    let tenant = app.tenant().await;
    let endless = pdf::from_streams(&["q Q ".repeat(10_000_000)]);

    let reply = tenant.upload("slow.pdf", endless, &[]).await;

    assert!(
        ["took more than 1 seconds", "too much memory"].iter().any(|cause| reply.body.contains(cause)),
        "{}",
        reply.body
    );
    tenant.note("public", "The server still works.").await;
}

#[tokio::test]
async fn a_damaged_page_is_never_lost_in_silence() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let garbled =
        pdf::from_streams(&[pdf::line("Sound."), format!("{} ) {}", pdf::line("Before."), pdf::line("After."))]);
    let mut undecodable = std::fs::read(repository_file("samples/travel-policy.pdf")).unwrap();
    let first_stream = memchr::memmem::find(&undecodable, b"stream\nx").unwrap() + "stream\nx.".len();
    undecodable[first_stream] = 0xFF;

    assert_eq!(tenant.upload("a.pdf", garbled, &[]).await.ok()["warning"], "text may be missing from damaged pages: 2");
    tenant.upload("b.pdf", undecodable, &[]).await.refused(422, "corrupt_file", "page 1 does not decompress");
}

#[tokio::test]
async fn words_and_sentences_that_a_pdf_breaks_across_lines_are_joined() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let lines = ["O reem-", "bolso do guarda-", "-chuva sai em", "maio.", "Fim."]
        .map(|line| format!("({line}) Tj T* "))
        .concat();

    let text = text_of(&tenant, "a.pdf", pdf::from_streams(&[format!("BT /F1 12 Tf 30 TL 72 720 Td {lines}ET")])).await;

    assert_eq!(text, "O reembolso do guarda-chuva sai em\nmaio.\n\nFim.");
}

#[tokio::test]
async fn a_guess_at_the_encoding_is_reported() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    for (content, warning) in
        [(&b"a\xE7\xE3o"[..], "read as Windows-1252"), (b"a\xC3\xA7\xC3\xA3o \xFF", "not valid UTF-8")]
    {
        assert!(tenant.upload("a.txt", content, &[]).await.ok()["warning"].as_str().unwrap().contains(warning));
    }
}
