//! AES-256-GCM, laid out as nonce, ciphertext and tag.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};

use crate::Error;

pub(crate) fn seal(key: &[u8], binding: &[u8], mut content: Vec<u8>) -> Result<Vec<u8>, Error> {
    let nonce = RandomizedNonceKey::new(&AES_256_GCM, key)
        .and_then(|key| key.seal_in_place_append_tag(Aad::from(binding), &mut content))
        .map_err(|_| Error::Cipher)?;
    Ok([nonce.as_ref().as_slice(), &content].concat())
}

pub(crate) fn unseal(key: &[u8], binding: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    let (nonce, content) = sealed.split_first_chunk::<NONCE_LEN>()?;
    let (key, mut content) = (RandomizedNonceKey::new(&AES_256_GCM, key).ok()?, content.to_vec());
    let nonce = Nonce::assume_unique_for_key(*nonce);
    let length = key.open_in_place(nonce, Aad::from(binding), &mut content).ok()?.len();
    content.truncate(length);
    Some(content)
}

pub(crate) fn random_hex<const BYTES: usize>() -> Result<String, Error> {
    let mut random = [0; BYTES];
    aws_lc_rs::rand::fill(&mut random).map_err(|_| Error::Cipher)?;
    Ok(hex::encode(random))
}
