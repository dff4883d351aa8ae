/** Debian's nginx, serving a directory on loopback. */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { quietAddress } from './ports.ts'
import { has, skipUnless } from './requirements.ts'
import { ServerProcesses } from './server-process.ts'

export const needsNginx = { skip: skipUnless(has('nginx'), 'needs nginx') }

const configFor = (home, address) => `
daemon off;
master_process off;
pid ${home}/nginx.pid;
error_log stderr notice;
events {}
http {
  log_format fields '$request_method $request_uri $status $body_bytes_sent';
  access_log ${home}/access.log fields;
  ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((use) => `${use}_temp_path ${home}/temp;`).join(' ')}
  default_type application/octet-stream;
  sendfile on;
  server {
    listen ${address};
    root ${home}/root;
  }
}`

export async function startNginx(t) {
  const servers = await ServerProcesses.open(t)
  const [root, config, log] = ['root', 'nginx.conf', 'access.log'].map((name) => join(servers.home, name))
  const address = await quietAddress()
  mkdirSync(root)
  writeFileSync(config, configFor(servers.home, address))
  // nginx prints this notice after it has opened its port.
  await servers.start(['nginx', '-e', 'stderr', '-c', config], /using the "\w+" event method/)

  /** `path` is as the client sent it, with any query. A request is logged just after its last byte is sent. */
  const requests = () =>
    [...readFileSync(log, 'utf8').matchAll(/^(\S+) (\S+) (\d+) (\d+)\n/gm)].map(([, method, path, status, bytes]) => ({
      method,
      path,
      status: Number(status),
      bodyBytes: Number(bytes),
    }))
  return { url: `http://${address}`, root, requests, stop: () => servers.stop() }
}
