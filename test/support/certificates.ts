import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'

/** Makes a self-signed certificate, for loopback unless told, at `PATH.crt` and `PATH.key`. `args` gives them to a daemon. */
export function makeCertificate(path, { commonName = 'localhost', altNames = 'IP:127.0.0.1,DNS:localhost' } = {}) {
  const [certFile, keyFile] = [`${path}.crt`, `${path}.key`]
  const options = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'.split(' ')
  const names = ['-subj', `/CN=${commonName}`, '-addext', `subjectAltName=${altNames}`]
  execFileSync('openssl', [...options, ...names, '-out', certFile, '-keyout', keyFile], { stdio: 'pipe' })
  const [cert, key] = [certFile, keyFile].map((file) => readFileSync(file, 'utf8'))
  return { certFile, keyFile, cert, key, args: ['--tls-cert', certFile, '--tls-key', keyFile] }
}
