use std::fs;

use fastset_client::{
    protocol::{Address, Kind},
    wallet::{Error, Wallet},
};

use crate::{gateway::network, key};

fn wallet() -> (tempfile::TempDir, Wallet) {
    let folder = tempfile::tempdir().unwrap();
    let wallet = Wallet::open(folder.path().join("new/wallet")).unwrap();
    wallet.add_key("alice", &key(1)).unwrap();
    (folder, wallet)
}

#[cfg(unix)]
#[test]
fn a_key_is_its_owners_alone_and_is_refused_once_it_is_not() {
    use std::os::unix::fs::PermissionsExt;
    let (_folder, wallet) = wallet();
    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(wallet.folder()), mode(&wallet.key_path("alice"))), (0o700, 0o600));
    fs::set_permissions(wallet.key_path("alice"), fs::Permissions::from_mode(0o640)).unwrap();
    assert!(matches!(wallet.key("alice"), Err(Error::ExposedKey { .. })));
}

#[test]
fn a_key_is_never_replaced_or_removed_and_the_first_is_the_default() {
    let (_folder, wallet) = wallet();
    wallet.add_key("bob", &key(2)).unwrap();
    assert!(matches!(wallet.add_key("alice", &key(2)), Err(Error::NameTaken { .. })));
    assert!(matches!(wallet.add_name("alice", key(2).address(), None), Err(Error::NameTaken { .. })));
    assert!(wallet.remove_name("alice", None).is_err());
    assert_eq!(wallet.key("alice").unwrap().address(), key(1).address());
    assert_eq!(wallet.default_key().unwrap().as_deref(), Some("alice"));
}

#[test]
fn a_name_is_no_path_address_or_word_of_setl() {
    let (_folder, wallet) = wallet();
    for name in ["", "../up", "a b", "1st", "é", "fs1x", "FS1X", "transfer", "true", "time", &"a".repeat(41)] {
        assert!(matches!(wallet.add_key(name, &key(2)), Err(Error::BadName { .. })), "{name}");
    }
    assert!(matches!(wallet.key("../keys/alice"), Err(Error::UnknownKey(_))));
}

#[test]
fn names_become_addresses_only_where_they_are_free() {
    let (_folder, wallet) = wallet();
    let (book, alice) = (wallet.book(None).unwrap(), key(1).address());
    let expanded = book.expand("transfer(alice, 1); claim(\"alice\", x.alice) // alice");
    assert_eq!(expanded, format!("transfer({alice}, 1); claim(\"alice\", x.alice) // alice"));
    assert_eq!(book.expand("alice = 3; claim(alice)"), "alice = 3; claim(alice)");
    assert_eq!(book.resolve(&format!(" {} ", alice.to_string().to_uppercase())).unwrap(), alice);
    assert!(matches!(book.resolve(&alice.to_string()[..61]), Err(Error::BadAddress { .. })));
}

#[test]
fn a_contracts_name_holds_on_its_own_network_only() {
    let (_folder, wallet) = wallet();
    let (first, second, jar) = (network("first").id(), network("second").id(), Address::new(Kind::Contract, [1; 32]));
    wallet.add_name("jar", jar, Some(&first)).unwrap();
    wallet.add_name("bob", key(2).address(), Some(&first)).unwrap();
    assert_eq!(wallet.book(Some(&first)).unwrap().resolve("jar").unwrap(), jar);
    let elsewhere = wallet.book(Some(&second)).unwrap();
    assert!(elsewhere.resolve("jar").is_err() && elsewhere.resolve("bob").is_ok());
}

#[test]
fn a_newer_or_damaged_wallet_is_refused_and_left_as_it_is() {
    let (_folder, wallet) = wallet();
    let path = wallet.folder().join("wallet.json");
    for (text, word) in
        [(r#"{"format": 2, "new": 1}"#, "newer_format"), (r#"{"format": 1"#, "damaged"), ("", "damaged")]
    {
        fs::write(&path, text).unwrap();
        assert_eq!(Wallet::open(wallet.folder()).unwrap_err().word(), word);
        assert_eq!(wallet.add_key("bob", &key(2)).unwrap_err().word(), word);
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
    }
}

#[test]
fn changes_made_at_once_are_all_kept() {
    let (_folder, wallet) = wallet();
    std::thread::scope(|scope| {
        for byte in 2..10 {
            let wallet = &wallet;
            scope.spawn(move || wallet.add_name(&format!("user{byte}"), key(byte).address(), None).unwrap());
        }
    });
    assert_eq!(wallet.book(None).unwrap().entries().count(), 9);
}
