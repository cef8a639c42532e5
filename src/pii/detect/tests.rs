//! All values are invented. `«…»` marks what must be found; nothing else may be.

use super::*;

#[track_caller]
fn check(kind: Kind, cases: &[&str]) {
    let wrong: Vec<_> = cases
        .iter()
        .filter_map(|case| {
            let text = case.replace(['«', '»'], "");
            let (mut marked, mut copied) = (String::new(), 0);
            for span in detect(&text) {
                let label = if span.kind == kind { "" } else { span.kind.label() };
                marked.extend([&text[copied..span.start], "«", label, &text[span.start..span.end], "»"]);
                copied = span.end;
            }
            marked += &text[copied..];
            (marked != *case).then(|| format!("want {case}\n got {marked}"))
        })
        .collect();
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

#[test]
fn email_addresses() {
    check(
        Kind::Email,
        &[
            "write to «ana.souza+rh@example.com.br».",
            "<«joão@exemplo.com»>, '«o'neil@example.org»'",
            "mailto:«ana@example.com»?subject=x",
            r#"{"to":"«ana\u0040example.com»"}"#,
            "https://example.com/?to=«ana%40example.com»&x=1",
            "hm...«ana@example.com»",
            "npm i lodash@4.17.21 @types/node logo@2x.png @ana",
        ],
    );
}

#[test]
fn cpfs() {
    check(
        Kind::Cpf,
        &[
            "CPF «529.982.247-25», «52998224725», «529982247-25» e «529 982 247 25».",
            "«529\u{a0}982\u{a0}247\u{2011}25» «５２９．９８２．２４７－２５»",
            "\u{200b}«529.982\u{200b}.247-25»\u{200b}",
            r"linha\n«52998224725»\n",
            "cpf«52998224725» contrato_«529.982.247-25».pdf",
            "«529.982.247-25»/«111.444.777-35» 12 «52998224725» 34",
            "quebrado «529.982.\n247-25»",
            "529.982.247-26 111.111.111-11 0.52998224725 a52998224725f 1529982247250",
        ],
    );
}

#[test]
fn cnpjs() {
    check(
        Kind::Cnpj,
        &[
            "«11.222.333/0001-81» e «11222333000181»",
            r"«11.222.333\/0001-81»",
            "«12.ABC.345/01DE-35», «12ABC34501DE35», «12.abc.345/01de-35»",
            "11.222.333/0001-82 12.ABC.345/01DE-36",
        ],
    );
}

#[test]
fn cards() {
    check(
        Kind::Card,
        &[
            "«4111 1111 1111 1111» 12/28 123",
            "«5555-5555-5555-4444», «378282246310005», «3782 822463 10005»",
            "4111 1111 1111 1112, 1700000000004, 2019 2020 2021 2022",
        ],
    );
}

#[test]
fn phone_numbers() {
    check(
        Kind::Phone,
        &[
            "«+55 11 91234-5678», «+55 (11) 91234-5678», «+5511912345678»",
            "«(11) 91234-5678», «(21)3456-7890», «11 9 1234 5678», «11912345678», «91234-5678»",
            "(«11 3456-7890») «(011) 3456-7890»",
            "«+55 11 91234-5678» 20 vezes",
            "Tel.: «(11) 3456-7890»/«3456-7891»",
            "«(212) 555-0142», «212-555-0142x12», «+1 212 555 0142», «+44 20 7946 0958», «+351 912 345 678»",
            "telefone «3456-7890», call me on «2125550142»",
            "London «020 7946 0958»",
        ],
    );
}

#[test]
fn ordinary_numbers_stay() {
    check(
        Kind::Phone,
        &[
            "pedido 11912345678, order #2125550142, NF-2024/0031, protocolo 2024-000123",
            "R$ 1.234.567,89 e 12345678,90 e $1,234,567.89 e +1.234.567,00",
            "2026-12-21 10:30:00, 21/12/2026, 01.02.2026 10 h, de 2024-2025",
            "call on 2026-12-21 or ligar em 21-12-2026 14:30",
            "v1.2.3, 10.0.19045.3803, 1766329535, 1766329535123, 12+34567890",
            "019b4123-4567-7123-8123-456789012345 call 01934567-1234-7abc-8123-456789012345",
        ],
    );
}

#[test]
fn any_text_gives_ordered_spans_on_character_boundaries() {
    let pieces = [
        "529.982.247-25",
        "9",
        "11",
        "4111",
        " ",
        "-",
        ".",
        "(",
        ")",
        "+",
        "@",
        "a.co",
        "x",
        "é",
        "\u{200b}",
        "\u{a0}",
        "\\",
        "\\u00",
        "e9",
        "%",
        "40",
        "tel",
        "５",
        "\n",
    ];
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..20_000 {
        let text: String = (0..random.usize(..24)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        let mut end = 0;
        for span in detect(&text) {
            assert!(
                end <= span.start && text.get(span.start..span.end).is_some_and(|found| !found.is_empty()),
                "{text:?} {span:?}"
            );
            end = span.end;
        }
    }
}
