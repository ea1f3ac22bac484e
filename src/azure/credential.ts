import type { TokenCredential } from "@azure/identity";

/** Who a connection's settings say to sign in as. */
export type Identity =
  | { readonly kind: "default"; readonly clientId?: string | undefined }
  | {
      readonly kind: "managed";
      readonly clientId?: string | undefined;
      readonly resourceId?: string | undefined;
    }
  | {
      readonly kind: "secret";
      readonly tenantId: string;
      readonly clientId: string;
      readonly clientSecret: string;
    };

export type CredentialFactory = (identity: Identity) => TokenCredential;

/** Loads `@azure/identity` with the first token, so an app on connection strings never does. */
export const lazyCredential: CredentialFactory = (identity) => {
  let credential: Promise<TokenCredential> | undefined;
  return {
    getToken: async (scopes, options) =>
      (await (credential ??= signIn(identity))).getToken(scopes, options),
  };
};

async function signIn(identity: Identity): Promise<TokenCredential> {
  const sdk = await import("@azure/identity");
  switch (identity.kind) {
    case "default":
      return new sdk.DefaultAzureCredential({ managedIdentityClientId: identity.clientId });
    case "managed":
      return identity.resourceId === undefined
        ? new sdk.ManagedIdentityCredential({ clientId: identity.clientId })
        : new sdk.ManagedIdentityCredential({ resourceId: identity.resourceId });
    case "secret":
      return new sdk.ClientSecretCredential(
        identity.tenantId,
        identity.clientId,
        identity.clientSecret,
      );
  }
}
