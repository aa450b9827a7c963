"""The loss at the language-model head, in chunks of tokens, so that the full logits are never held."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from zssvd_pl.model.passes.embeddings import all_dense
from zssvd_pl.model.passes.working import WorkingModel

LOGITS_PER_CHUNK = 2**23


def chunk_tokens(vocabulary: int) -> int:
    return max(128, LOGITS_PER_CHUNK // vocabulary)


def drawn(cumulative: Tensor, draws: Tensor) -> Tensor:
    """A token for each row of summed probabilities."""
    return torch.searchsorted(cumulative, draws * cumulative[:, -1:])


@dataclass(frozen=True)
class Head:
    """All of its methods take the head's input, as `WorkingModel.hidden` gives it."""

    model: WorkingModel

    def logits(self, hidden: Tensor) -> Tensor:
        with self.model.precision():
            return self.model.structure.logit_map(self.model.model.get_output_embeddings()(hidden).float())

    def dense_logits(self, hidden: Tensor) -> Tensor:
        with all_dense(list(self.model.embeddings.values())):
            return self.logits(hidden)

    @torch.no_grad()
    def compare(
        self,
        hidden: Tensor,
        ids: Tensor,
        teacher: Tensor | None = None,
        dense_logits: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Sums over the predicted tokens, on the host: of the loss, and with the dense model's hidden states as
        `teacher` also of the KL divergence from it and of the agreement on the likeliest token.
        `dense_logits` is that model's head, if it is not this one's own."""
        hidden, labels, sums = hidden[:, :-1].flatten(0, 1), ids[:, 1:].flatten(), []
        teacher = None if teacher is None else teacher[:, :-1].flatten(0, 1)
        for chunk in self._chunks(len(labels)):
            log_probabilities = self.logits(hidden[chunk]).log_softmax(-1)
            terms = [-log_probabilities.gather(1, labels[chunk, None]).sum()]
            if teacher is not None:
                dense = (dense_logits or self.dense_logits)(teacher[chunk]).log_softmax(-1)
                agreement = (log_probabilities.argmax(-1) == dense.argmax(-1)).sum().float()
                terms += [-log_probabilities.sub_(dense).mul_(dense.exp_()).sum(), agreement]
            sums.append(torch.stack(terms))
        return torch.stack(sums).cpu().double().sum(0)

    def backward(
        self,
        hidden: Tensor,
        ids: Tensor,
        weight: float = 1.0,
        teacher: Tensor | None = None,
        label_weight: Tensor | float = 1.0,
        draws: Tensor | None = None,
    ) -> None:
        """Send `weight` times the summed loss's gradient through the observed layers.

        With the dense model's hidden states as `teacher`, the target is its distribution, mixed with the true token
        by `label_weight`, which may differ from window to window. `draws`, which are uniform in [0, 1) and one for
        each predicted token, pick labels from the model's own distribution in place of the true ones.
        """
        flat, labels = hidden.detach()[:, :-1].flatten(0, 1), ids[:, 1:].flatten()
        teacher = None if teacher is None else teacher[:, :-1].flatten(0, 1).to(flat)
        shares = torch.as_tensor(label_weight, dtype=torch.float32, device=ids.device).expand(len(ids))
        shares = shares.repeat_interleave(ids.shape[1] - 1)[:, None]
        gradients: list[Tensor] = []
        for chunk in self._chunks(len(labels)):
            inputs, true = flat[chunk].clone().requires_grad_(), labels[chunk, None]
            logits = self.logits(inputs)
            with torch.no_grad():
                error = logits.softmax(-1)
                if draws is not None:
                    true = drawn(error.cumsum(-1), draws.flatten()[chunk, None])
                if teacher is not None:
                    error.addcmul_(self.dense_logits(teacher[chunk]).softmax(-1), shares[chunk] - 1)
                error.scatter_add_(1, true, -shares[chunk])
            gradients += torch.autograd.grad(logits, inputs, error.mul_(weight * self.model.gradient_scale))
        if hidden.requires_grad:  # not so when every observed layer is an expert that got no token
            gradient = torch.cat(gradients).view(len(ids), -1, hidden.shape[-1])
            hidden.backward(nn.functional.pad(gradient, (0, 0, 0, 1)))

    def _chunks(self, tokens: int) -> list[slice]:
        size = chunk_tokens(self.model.model.get_output_embeddings().out_features)
        return [slice(start, start + size) for start in range(0, tokens, size)]
