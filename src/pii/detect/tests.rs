//! All values are invented. `«…»` marks what must be found; nothing else may be.

use std::ops::Range;

use crate::pii::{Kind, Known, Screen};

fn detect(text: &str) -> Vec<(Range<usize>, String)> {
    Screen::default()
        .find(text, &mut Known::default())
        .into_iter()
        .map(|finding| (finding.range, finding.label.to_owned()))
        .collect()
}

#[track_caller]
fn check(kind: Kind, cases: &[&str]) {
    let wrong: Vec<_> = cases
        .iter()
        .filter_map(|case| {
            let text = case.replace(['«', '»'], "");
            let (mut marked, mut copied) = (String::new(), 0);
            for (span, label) in detect(&text) {
                let label = if label == kind.label() { "" } else { &label };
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
fn brazilian_documents() {
    check(
        Kind::Rg,
        &["«12.345.678-9», «12.345.678-X», RG nº «123456789», rg«1234567», identidade «12 345 678»", "123456789"],
    );
    check(Kind::Cnh, &["CNH «94580730242», «157 368 193 48»", "CNH 94580730243, pedido 94580730242"]);
    check(Kind::Pis, &["«333.19856.85-9», NIS «15440171790», «２８１４８４２９２５４»", "333.19856.85-8"]);
    check(Kind::VoterId, &["«347040761341», título de eleitor «2939\u{a0}9072\u{a0}2470»", "347040761342"]);
    check(Kind::Cns, &["«895796240433544», cartão SUS «171 0657 8351 0004»", "895796240433545"]);
    check(Kind::Cep, &["«04101-300», «04.101-300», CEP «01310100», cep: «01310 200»", "04101300, pedido 12345-678"]);
    check(
        Kind::Plate,
        &[
            "«BRA2E19», «KLM-4821», placa «abc1234», placa «QRS 9876»",
            "ISO-9001, CVE-2024-1234, SKU-4821, ABC1234, abc1d23",
        ],
    );
}

#[test]
fn payments() {
    check(
        Kind::BankAccount,
        &[
            "agência «0412-X», conta corrente nº «58213-7»",
            "Ag. «1234» C/C «98765-4»",
            "account number «000123456789»",
            "a conta de 2025, conta de 150,00",
        ],
    );
    check(
        Kind::PixKey,
        &[
            "chave pix: «7d9f2c1e-4b3a-4c58-9e21-0a6b5d3c8f47»",
            "«00020126360014br.gov.bcb.pix0114exemplo5204000053039865802BR5905Teste6009SAO PAULO62070503***63041D3C» pago",
            "id 7d9f2c1e-4b3a-4c58-9e21-0a6b5d3c8f47",
        ],
    );
    check(
        Kind::Boleto,
        &[
            "«00190.50095 40144.816069 06809.350314 1 16500000012345»",
            "«00190500954014481606906809350314116500000012345», «00191165000000123450500940144816060680935031»",
            "«83660000000-1 12340048100-8 12345678901-5 23456789012-9»",
            "00190500964014481606906809350314116500000012345",
        ],
    );
    check(
        Kind::Iban,
        &[
            "«GB82 WEST 1234 5698 7654 32» now, «DE89370400440532013000», «pt50 0002 0123 1234 5678 9015 4»",
            "DE89370400440532013001",
        ],
    );
}

#[test]
fn foreign_documents() {
    check(
        Kind::Ssn,
        &["«219-09-9999», SSN «457555462», social security number is «457 55 5463»", "000-12-3456, 219099998"],
    );
    check(Kind::CodiceFiscale, &["«RSSMRA85T10A562S», «rssmra85t10a562s», «RSS MRA 85T10 A562S»", "RSSMRA85T10A562T"]);
}

#[test]
fn ip_addresses() {
    check(
        Kind::Ip,
        &[
            "«203.0.113.77»:8080, «10.0.0.0»/24, dns «8.8.8.8».",
            "[«2001:db8::8a2e:370:7334»]:443, ip:«fe80::1ff:fe23:4567:890a», «::ffff:203.0.113.9»",
            "127.0.0.1, 0.0.0.0, ::1, 1.2.3.4, version 10.4.2.17, v10.4.2.18, 300.1.1.1, std::add, a[1::2], 10:30:00",
        ],
    );
}

#[test]
fn dates_of_birth() {
    check(
        Kind::BirthDate,
        &[
            "data de nascimento: «03/04/1971» às 10",
            "nascida em «1º de março de 1990», born on «July 4th, 1986», DOB «1986-07-05», {\"birth_date\": \"«19860706»\"}",
            "entregue em 03/04/1972. She was born there. On 3 May 2020 she left",
        ],
    );
}

#[test]
fn street_addresses() {
    check(
        Kind::Address,
        &[
            "na «Rua das Acácias, 245, apto 31, Vila Mariana, São Paulo - SP». Depois",
            "«Av. 9 de Julho nº 40» e «rua sete de setembro 12» hoje",
            "at «221B Baker Street, London» today, «1600 N Main St. Suite 200» and «P.O. Box 12»",
            "«Hauptstraße 5, 10969 Berlin» oder «12 rue de la Paix»",
            "a rua estava cheia às 10, via email 3 vezes, in 2 easy ways, 5 miles down the road",
        ],
    );
}

#[test]
fn secrets() {
    let (key, token) = (format!("sk-{}", "a1B2c3D4".repeat(3)), format!("eyJ{0}.eyJ{0}.{0}", "hbGci0iJ"));
    let block =
        ["-----BEGIN RSA PRIVATE", " KEY-----\nMIIBOg+/AAJB\nAKj34Gk=\n-----END RSA PRIVATE", " KEY-----"].concat();
    check(
        Kind::Secret,
        &[
            &format!("use «{key}». Bearer «{token}»"),
            &format!("before\n«{block}»\nafter"),
            "senha: «abc123», my password is «tr0ub4dor», {\"password\": \"«correcthorse»\"} api_key=«9f8e7d6c5b4a39281706»",
            "postgres://app:«s3cret»@db:5432/main",
            "sk-learn-compatible-estimators, the password is required, password = input(), token: ${TOKEN}, the key is practice",
        ],
    );
}

#[test]
fn amounts() {
    check(
        Kind::Amount,
        &["«R$ 1.234,56», «$1,249.00», «US$5», «12,50 €», «300 reais», amount=«45.10»", "30 dias, 12,5%"],
    );
}

#[test]
fn names() {
    check(
        Kind::Name,
        &[
            "Falei com «Juliana Ferraz de Almeida» e «João», do Financeiro.",
            "Dear Dr. «Brzezinski», «Mary-Ann O'Neil» and «J. R. Whitfield» agree.",
            "«ANA PAULA NOGUEIRA» assinou; meu nome é «joana», sou amiga de «fernanda de souza»",
            "My name is «Xolbrek». Tell them that «Xolbrek» called.",
            "contrato_«Renata_Figueiredo».pdf",
            "O Hospital Albert Einstein fica em São Paulo, no Brasil. A rosa é clara.",
            "Will you mark the Python TypeError in New York for General Motors in April?",
        ],
    );
}

#[test]
fn a_value_that_a_word_gave_away_is_found_again_without_it() {
    check(Kind::Rg, &["O número «123456789» é o dela. Confira isso tudo com calma no cadastro: RG «123456789»"]);
}

#[test]
fn a_header_or_a_key_is_a_cue() {
    check(
        Kind::Rg,
        &[
            "Turma;RG;Sala\nA;«123456789»;101\nB;«234567890»;102",
            "| Turma | RG |\n|---|---|\n| A | «123456789» |\n| B | «234567890» |",
        ],
    );
    check(
        Kind::BirthDate,
        &[
            "id,dob,due\n1,«1985-03-12»,2026-01-02\n2,«1990-07-04»,2026-01-03",
            "dataNascimento: «12/03/1985», D.O.B. «03/12/1986»",
        ],
    );
    check(Kind::Phone, &["{\"phoneNumber\":\"«4155552671»\"}", "Pedido 4512, «11987654321»", "Error message 40012345"]);
    check(Kind::BankAccount, &["Agência/Conta: «1234/56789-0», conta bancária «12345-6»"]);
}

#[test]
fn passwords_as_people_write_them() {
    check(
        Kind::Secret,
        &[
            "**Senha:** «Abc@1234», Senha do wifi: «Casa@2024»",
            "<password>«Tr0ub4dor3»</password> DB_PASS=«$ummer2(4!» dbPassword: «Ab1,cd2;ef3»",
            "senha: «girassol»",
            "\"password\": \"string\", password = user.password2",
        ],
    );
}

#[test]
fn names_and_addresses_in_forms() {
    check(
        Kind::Name,
        &[
            "Novo Cliente «João Pereira» cadastrado",
            "Data Analyst «John Smith» called",
            "login «rafael.souza», «Maria»(mãe), \"«Kowalski, John»\"",
        ],
    );
    check(
        Kind::Address,
        &[
            "«Rua Sete de Setembro, s/n, Centro» e «r. augusta 1500»",
            "«Av. Faria Lima, 3.477 - 14º andar»",
            "A rua estava fechada 3 dias. Address the 3 Critical Issues",
        ],
    );
}

#[test]
fn ids_hashes_and_times_stay() {
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..5000 {
        let (id, hash) = (uuid::Uuid::from_u128(random.u128(..)), format!("{:032x}", random.u128(..)));
        let text = format!(
            "request {id} at 2026-12-21T16:{:02}:02.{:06}Z sum {hash}",
            random.u8(..60),
            random.u32(..1_000_000)
        );
        assert_eq!(detect(&text), [], "{text}");
    }
}

#[test]
fn ordinary_numbers_stay() {
    check(
        Kind::Phone,
        &[
            "pedido 11912345678, order #2125550142, NF-2024/0031, protocolo 2024-000123",
            "de 1.234.567,89 e 12345678,90 e 1,234,567.89 e +1.234.567,00",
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
        "Rua",
        "Ana",
        "de",
        "senha",
        ":",
        "sk",
        "rg",
        "nasc",
        "R$",
        ",",
        "/",
        "'",
        "X",
        "ab12",
        "É",
        "\u{301}",
        "€",
        "://",
        "\"",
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
        for (span, _) in detect(&text) {
            assert!(
                end <= span.start && text.get(span.start..span.end).is_some_and(|found| !found.is_empty()),
                "{text:?} {span:?}"
            );
            end = span.end;
        }
    }
}
