import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

const ECHO_MODULE = "/usr/lib/nginx/modules/ngx_http_echo_module.so";

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

async function answers(port) {
  const socket = connect(port, "127.0.0.1");
  const [outcome] = await Promise.allSettled([once(socket, "connect")]);
  socket.destroy();
  return outcome.status === "fulfilled";
}

/** Returns the paths of a key and of its certificate for 127.0.0.1, which is its own authority. */
function makeCertificate(directory) {
  const [key, certificate] = [`${directory}/tls.key`, `${directory}/tls.crt`];
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=127.0.0.1";
  const files = ["-keyout", key, "-out", certificate];
  execFileSync("openssl", [...request.split(" "), "-addext", "subjectAltName=IP:127.0.0.1", ...files], {
    stdio: "pipe",
  });
  return { key, certificate };
}

/**
 * Serves `directory/www` on loopback, plain and over TLS. Under /slow/ the same files come after 50 ms, and under
 * /limited/ at 20 MB/s a connection. A path with /tiny/ in it that has no file is answered with itself, so that
 * millions of resources need no disk. Documents are logged.
 */
export async function startNginx(directory) {
  const [port, tlsPort] = await Promise.all([freePort(), freePort()]);
  const { key, certificate } = makeCertificate(directory);
  const [root, log] = [`${directory}/www`, `${directory}/documents.log`];
  const delays = existsSync(ECHO_MODULE);
  mkdirSync(root, { recursive: true });
  const temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (name) => `${name}_temp_path ${directory}/nginx;`,
  );
  writeFileSync(
    `${directory}/nginx.conf`,
    `${delays ? `load_module ${ECHO_MODULE};` : ""}
    ${process.getuid() === 0 ? "user root;" : ""}
    daemon off; worker_processes 1; pid ${directory}/nginx.pid;
    events { worker_connections 1024; }
    http {
      access_log off; sendfile on; keepalive_requests 10000000; log_format brief '$status $uri'; ${temporaries.join(" ")}
      server {
        listen 127.0.0.1:${port}; root ${root};
        listen 127.0.0.1:${tlsPort} ssl; ssl_certificate ${certificate}; ssl_certificate_key ${key};
        ssl_protocols TLSv1.2 TLSv1.3;
        location /limited/ { alias ${root}/; limit_rate 20000000; }
        ${delays ? "location ~ ^/slow(/.*)$ { echo_sleep 0.05; echo_exec $1; }" : ""}
        location ~ (\\.xml|resourcesync)$ { access_log ${log} brief; }
        location ~ /tiny/ { try_files $uri @itself; }
        location @itself { return 200 $uri; }
      }
    }`,
  );
  const child = spawn("nginx", ["-e", "stderr", "-c", `${directory}/nginx.conf`], {
    stdio: ["ignore", "ignore", "ignore"],
  });
  for (let tries = 0; !(await answers(port)); tries++) {
    if (tries > 100 || child.exitCode !== null)
      throw new Error(`nginx did not start. Try: nginx -t -c ${directory}/nginx.conf`);
    await sleep(50);
  }
  const tls = { url: `https://127.0.0.1:${tlsPort}`, certificate };
  return { url: `http://127.0.0.1:${port}`, tls, root, log, delays, stop: () => child.kill() };
}
