// What is left out of URLs before they go into a log.

const LOGIN = /(?<=\b[a-z][a-z\d+.-]{0,20}:\/\/)[^\s/?#]*@/gi;
const SECRET_PARAMETER =
  /(?<=[?&;](?:[\w.-]{0,40}(?:api[-_]?key|(?<!resumption)token|secret|password|signature|credential)|key|sig|auth|pwd)=)[^\s&#"']*[^\s&#"'.,:;)]/gi;

/** Takes out of every URL in a text its user and password, and the values of parameters that are named like a secret. */
export function withoutSecrets(text: string): string {
  return text.replace(LOGIN, "").replace(SECRET_PARAMETER, "…");
}

/** For the target of a redirect, whose query may be a signature under any name. */
export function withoutQuery(url: string): string {
  return url.replace(LOGIN, "").replace(/([?#]).*/s, "$1…");
}
