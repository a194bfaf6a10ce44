//! A registration recorded between UERANSIM 3.3.0 and smf-lite: PLMN 310-410, SUCI profile A, NEA1 and NIA3.
//! The keys are those of UERANSIM's sample configuration.

use nas::aka::{self, Credentials, Secret};
use nas::mm::Message;
use nas::security::{Context, Pdu, Side};
use nas::suci::{PrivateKey, Profile};
use nas::{Identity, Selected};

const REQUEST: &str = "7e004179003501130014000001017eb1501a147920e446f43bcdc735d362a375824c74f0387ca5b9229d2e15914dbe2b5ffe\
    99cb872aff0e23a5c92e04f0f0f0f0";
const CHALLENGE: &str = "7e0056000200002110f85dc1a3b1bc7ca7e64c1f6da269402010bb340973887e80003b03bcf7e17763fb";
const RESPONSE: &str = "7e00572d1060a058dfcd045981ae311460e338c61e";
const SECURITY_MODE_COMPLETE: &str = "7e0418ed47de00806109c726507ba1868268e655a7f56c7cc8e04513aba6726f53c5fa2df393ee34b0426c99ce646afcf4f3\
    b57bb90a661a9d44b754b4076a277567a83bcbdd0935daf0276e6bb0d5d1c56ccfc89b29269f4561cf76e1ade44dd5a6b660";

#[test]
fn another_implementations_identity_answer_and_first_protected_message_are_understood() {
    let decode = |text| Message::decode(&hex::decode(text).unwrap()).unwrap();
    let (
        Message::RegistrationRequest(request),
        Message::AuthenticationRequest(challenge),
        Message::AuthenticationResponse(response),
    ) = (decode(REQUEST), decode(CHALLENGE), decode(RESPONSE))
    else {
        panic!("other messages");
    };

    let Identity::Suci(suci) = &request.identity else { panic!("no SUCI") };
    let private = Secret::from_hex("c53c22208b61860b06c62e5406a7b330c2b577aa5558981510d128247d38bd1d").unwrap();
    let imsi = suci.reveal(&[PrivateKey::new(1, Profile::A, &private).unwrap()]).unwrap();
    let plmn = suci.home().unwrap();
    assert_eq!(format!("{imsi} {plmn}"), "310410000000001 310-410");

    let [k, opc] = ["465b5ce8b199b49faa5f0a2ee238a6bc", "e8ed289deba952e4283b54e88e6183ca"]
        .map(|key| Secret::from_hex(key).unwrap());
    let vector = Credentials { k, opc }.vector(challenge.rand.unwrap(), 32, 0x8000, plmn);
    assert_eq!((Some(vector.autn), Some(vector.expected.0)), (challenge.autn, response.response));

    let kamf = aka::kamf(&aka::kseaf(&vector.kausf, plmn), imsi, &aka::ABBA).unwrap();
    let mut context = Context::new(&kamf, 0, Selected { ciphering: 1, integrity: 3 }, Side::Network).unwrap();
    let octets = hex::decode(SECURITY_MODE_COMPLETE).unwrap();
    let Some(Pdu::Protected(protected)) = Pdu::parse(&octets) else { panic!("not protected") };
    let Ok(Message::SecurityModeComplete(complete)) = Message::decode(&context.open(&protected).unwrap()) else {
        panic!("another message")
    };
    assert_eq!(complete.imeisv.unwrap().to_string(), "4370816125816151");
}
