import { createPrivateKey, X509Certificate } from 'node:crypto'
import { createSecureContext } from 'node:tls'
import { causeOf, PeercacheError, systemCode } from '../base/errors.ts'
import type { Log } from '../base/log.ts'
import { readSettingsFile } from '../io/settings-file.ts'

export interface TlsOptions {
  tlsCert?: string
  tlsKey?: string
}

interface KeyPair {
  cert: string
  key: string
}

/** The files are read again at most this often, however many clients connect. */
const refreshMs = 1000

/** OpenSSL takes no blank or indented lines within PEM. */
async function readPem(file: string, what: string): Promise<string> {
  return (await readSettingsFile(file, what)).trim().replace(/\s*[\r\n]\s*/g, '\n')
}

async function readPair(certFile: string, keyFile: string): Promise<KeyPair> {
  const pair = { cert: await readPem(certFile, 'certificate'), key: await readPem(keyFile, 'private key') }
  const refusal = (cause: string): PeercacheError => new PeercacheError('invalid', cause)
  if (!pair.cert.includes('CERTIFICATE-----')) throw refusal(`${certFile} has no certificate in PEM form`)
  if (!pair.key.includes('PRIVATE KEY-----')) throw refusal(`${keyFile} has no private key in PEM form`)
  if (pair.key.includes('ENCRYPTED')) throw refusal(`${keyFile} needs a passphrase; save the key without one`)
  try {
    createSecureContext(pair)
    if (new X509Certificate(pair.cert).checkPrivateKey(createPrivateKey(pair.key))) return pair
  } catch (error) {
    if (systemCode(error) !== 'ERR_OSSL_X509_KEY_VALUES_MISMATCH')
      throw refusal(`cannot use ${certFile} and ${keyFile}: ${causeOf(error)}`)
  }
  throw refusal(`${keyFile} is not the key of the certificate in ${certFile}`)
}

/** The certificate of a daemon's `--http` and `--grpc`. It is read again as clients connect, so a renewal needs no restart. */
export class Certificate {
  #checkedMs = performance.now()
  #lastFailure = ''

  private constructor(
    public pair: KeyPair,
    private readonly read: () => Promise<KeyPair>,
    private readonly log: Log,
  ) {}

  /** Returns `undefined` if the options ask for no TLS. `hasListener` says whether anything would use it. */
  static async load({ tlsCert, tlsKey }: TlsOptions, hasListener: boolean, log: Log): Promise<Certificate | undefined> {
    if (tlsCert === undefined && tlsKey === undefined) return undefined
    if (tlsCert === undefined || tlsKey === undefined)
      throw new PeercacheError('invalid', '--tls-cert and --tls-key need each other')
    if (!hasListener)
      throw new PeercacheError('invalid', '--tls-cert is for a port of --http or --grpc, and there is none')
    const read = (): Promise<KeyPair> => readPair(tlsCert, tlsKey)
    return new Certificate(await read(), read, log)
  }

  /** Replaces `pair` if the files have changed, and are usable. It never rejects. */
  async refresh(): Promise<void> {
    if (performance.now() - this.#checkedMs < refreshMs) return
    this.#checkedMs = performance.now()
    try {
      const pair = await this.read()
      if (pair.cert !== this.pair.cert) this.pair = pair
      this.#lastFailure = ''
    } catch (error) {
      if (this.#lastFailure !== causeOf(error))
        this.log.warn({ cause: (this.#lastFailure = causeOf(error)) }, 'still using the earlier certificate')
    }
  }
}
