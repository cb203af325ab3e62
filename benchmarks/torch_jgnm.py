"""The same network and training step in PyTorch, with its own convolutions, in the channels-last layout."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from jaxpost.downscaling import Architecture


def _gelu(x: Tensor) -> Tensor:
    return F.gelu(x, approximate="tanh")


class Twin:
    def __init__(self, architecture: Architecture, weights: dict[str, np.ndarray], terrain: tuple) -> None:
        self.architecture, self.weights = architecture, {}
        self.row_weights, self.column_weights, self.static, self.wet_mean = (
            torch.tensor(np.asarray(each)) for each in terrain
        )
        for name, value in weights.items():
            tensor = torch.tensor(np.asarray(value))
            if name.endswith("kernel"):
                wide = name.endswith("gates.kernel") or name.split(".")[0] in (
                    "encoder",
                    "static_encoder",
                    "third",
                    "fourth",
                )
                size = architecture.kernel if wide else architecture.coarse_kernel if "context" in name else 1
                tensor = tensor.reshape(size, size, -1, tensor.shape[1]).permute(3, 2, 0, 1)
                tensor = tensor.contiguous(memory_format=torch.channels_last)
            self.weights[name] = tensor.requires_grad_()
        self.averaged = [tensor.detach().clone() for tensor in self.weights.values()]
        self.optimizer = torch.optim.AdamW(self.weights.values(), 1e-4, foreach=True)

    def convolve(self, name: str, fields: Tensor, edge: bool = False) -> Tensor:
        """For (..., rows, columns, channels), which is PyTorch's fastest layout."""
        kernel = self.weights[f"{name}.kernel"]
        images, margin = fields.flatten(0, -4).permute(0, 3, 1, 2), kernel.shape[-1] // 2
        images = F.pad(images, [margin] * 4, "replicate") if edge else images
        result = F.conv2d(images, kernel, self.weights[f"{name}.bias"], padding=0 if edge else margin)
        return result.permute(0, 2, 3, 1).reshape(*fields.shape[:-1], -1)

    def recur(self, name: str, sequence: Tensor, dropout: bool) -> Tensor:
        memory, outputs = self.architecture.memory, []
        cell = hidden = torch.zeros(*sequence.shape[1:-1], memory)
        rates = self.architecture.input_dropout, self.architecture.recurrent_dropout
        sizes = sequence.shape[-1], memory
        keep = [
            F.dropout(torch.ones(len(cell), 1, 1, size), rate, dropout)
            for size, rate in zip(sizes, rates, strict=True)
        ]
        order = -1 if name.endswith("backward") else 1
        for fields in sequence.unbind()[::order]:
            both = torch.cat([fields * keep[0], hidden * keep[1]], -1)
            enter, stay, leave, new = self.convolve(f"{name}.gates", both).chunk(4, -1)
            cell = torch.sigmoid(stay + 1) * cell + enter.sigmoid() * new.tanh()
            hidden = leave.sigmoid() * cell.tanh()
            outputs.append(hidden)
        return torch.stack(outputs[::order])

    def attend(self, steps: Tensor) -> Tensor:
        if steps.shape[1] == 1:
            return self.convolve("attention.output", self.convolve("attention.value", steps[:, 0]))
        placed = steps + self.weights["attention.position"][:, None, None, None]
        query, key, value = (
            self.convolve(f"attention.{name}", each).unflatten(-1, (self.architecture.heads, -1))
            for name, each in (("query", placed.mean(1, keepdim=True)), ("key", placed), ("value", steps))
        )
        weights = torch.softmax((query * key).sum(-1) / math.sqrt(key.shape[-1]), 1)
        return self.convolve("attention.output", (weights[..., None] * value).sum(1).flatten(-2))

    def loss(self, coarse: Tensor, obs: Tensor, corner: Tensor, dropout: bool) -> Tensor:
        rows, columns = (corner[:, axis, None] + torch.arange(obs.shape[axis - 2]) for axis in (0, 1))
        days, cells = coarse.shape[1], (rows[:, :, None], columns[:, None])

        def upsample(fields: Tensor) -> Tensor:
            wide = torch.einsum("bxj,tbijc->tbixc", self.column_weights[columns], fields)
            return torch.einsum("byi,tbixc->tbyxc", self.row_weights[rows], wide).contiguous()

        coarse = coarse.flatten(1, 2).transpose(0, 1).contiguous()
        static = torch.cat([self.static, self.weights["embedding"]], -1)[cells]
        hidden = self.convolve("encoder", upsample(coarse)) + self.convolve("static_encoder", static)
        if self.architecture.coarse_kernel:
            hidden = hidden + upsample(
                self.convolve("narrow", _gelu(self.convolve("context", coarse, edge=True)))
            )
        hidden = _gelu(hidden)
        for layer in ("first", "second"):
            skip = self.convolve(f"{layer}.skip", hidden) if f"{layer}.skip.bias" in self.weights else hidden
            hidden = (
                torch.cat(
                    [self.recur(f"{layer}.{way}", hidden, dropout) for way in ("forward", "backward")], -1
                )
                + skip
            )
        hidden = _gelu(self.attend(hidden.unflatten(0, (days, -1))))
        hidden = _gelu(self.convolve("fourth", _gelu(self.convolve("third", hidden))))
        logit, mean, dispersion = self.convolve("heads", hidden).permute(4, 1, 0, 2, 3)
        mean = self.wet_mean[cells][:, None] * (F.softplus(mean + 0.5413) + 1e-3)
        shape, wet = 1 / (F.softplus(dispersion + 0.5413) + 1e-2), obs > 0
        gamma = torch.distributions.Gamma(shape, shape / mean, validate_args=False).log_prob(
            torch.where(wet, obs, 1)
        )
        return (F.softplus(torch.where(wet, -logit, logit)) - torch.where(wet, gamma, 0)).mean()

    def step(self, coarse: Tensor, obs: Tensor, corner: Tensor) -> None:
        weights = list(self.weights.values())
        self.optimizer.zero_grad()
        self.loss(coarse, obs, corner, dropout=True).backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
        self.optimizer.step()
        with torch.no_grad():
            for mean, weight in zip(self.averaged, weights, strict=True):
                mean.lerp_(weight, 0.005)
