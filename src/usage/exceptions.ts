// The exceptions of COUNTER 5.1 that we give. The standard fixes each message and HTTP status (appendix D).
const EXCEPTIONS = {
  1000: [503, "Service Not Available"],
  1010: [503, "Service Busy"],
  1020: [429, "Client has made too many requests"],
  1030: [400, "Insufficient Information to Process Request"],
  2020: [401, "APIKey Invalid"],
  3020: [400, "Invalid Date Arguments"],
  3030: [200, "No Usage Available for Requested Dates"],
  3031: [200, "Usage Not Ready for Requested Dates"],
  3032: [200, "Usage No Longer Available for Requested Dates"],
  3040: [200, "Partial Data Returned"],
  3050: [200, "Parameter Not Recognized in this Context"],
  3060: [200, "Invalid ReportFilter Value"],
  3062: [200, "Invalid ReportAttribute Value"],
  3063: [200, "Components Not Supported"],
} as const;

export type ExceptionCode = keyof typeof EXCEPTIONS;

export interface CounterException {
  Code: ExceptionCode;
  Message: string;
  Data?: string;
}

export function counterException(Code: ExceptionCode, Data?: string): CounterException {
  return { Code, Message: EXCEPTIONS[Code][1], Data };
}

export function httpStatusOf(code: ExceptionCode): number {
  return EXCEPTIONS[code][0];
}
